"""What slow work may take. Its loops call `check`, which ends them or lets other threads have a turn."""

import contextlib
import math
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
_turn_ends: ContextVar[float] = ContextVar("turn_ends", default=math.inf)
TURN, REST = 0.001, 0.0005


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """Rest often. Small numpy calls drop the GIL and take it back so fast that a waiting thread starves."""
    token = _turn_ends.set(0.0)
    try:
        yield
    finally:
        _turn_ends.reset(token)


def check() -> None:
    if time.monotonic() > _turn_ends.get():
        time.sleep(REST)
        _turn_ends.set(time.monotonic() + TURN)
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
