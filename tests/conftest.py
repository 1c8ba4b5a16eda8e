import os
import subprocess
import sys

from hypothesis import settings

# Idle BLAS threads spin, and would starve the real-time tests of the other workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


def pytest_xdist_setupnodes(config):
    """Compile once, on two cores, before each worker would do so for itself."""
    halves = [
        subprocess.Popen([sys.executable, "-m", "tests.preloaded", half], cwd=config.rootpath)
        for half in "01"
    ]
    for half in halves:
        half.wait()
