"""Time, in integer nanoseconds. Deadlines are monotonic; only labels use the wall clock."""

import time

SECOND = 1_000_000_000
MILLISECOND = 1_000_000
NEVER = 2**63 - 1


def now() -> int:
    return time.monotonic_ns()


def wall_offset() -> int:
    """What to add to a monotonic time to get Unix time."""
    # Being preempted between the two reads makes a sample too small.
    return max(time.time_ns() - time.monotonic_ns(), time.time_ns() - time.monotonic_ns())
