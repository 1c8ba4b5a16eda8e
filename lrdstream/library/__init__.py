"""The engine, for scripts. Each stream or receiver has a thread of its own, which ends with it."""

import logging

# Warnings are in the reports. They reach a terminal only if the program sets up logging.
logging.getLogger("lrdstream").addHandler(logging.NullHandler())
