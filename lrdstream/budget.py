"""A limit on the processor time of slow work. Long loops call `check`, which ends them."""

import contextlib
import time
from collections.abc import Iterator
from contextvars import ContextVar


class OverBudgetError(Exception):
    """Not an InputError, which a search may take for one bad trial among others."""


class Budget:
    """For the thread that enters it. Any thread may `cancel`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.began = 0.0

    def cancel(self) -> None:
        self.seconds = -1

    def __enter__(self) -> None:
        self.began, self._token = time.thread_time(), _current.set(self)

    def __exit__(self, *_: object) -> None:
        _current.reset(self._token)


_current: ContextVar[Budget | None] = ContextVar("budget", default=None)


def check() -> None:
    if (budget := _current.get()) and time.thread_time() - budget.began > budget.seconds:
        raise OverBudgetError


@contextlib.contextmanager
def exempt() -> Iterator[None]:
    """For work that is done once in a process, such as compiling."""
    budget, began, token = _current.get(), time.thread_time(), _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)
        if budget:
            budget.began += time.thread_time() - began
