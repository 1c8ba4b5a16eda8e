import os

from hypothesis import settings

# Idle BLAS threads spin, and would starve the real-time tests of the other worker.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")
