"""Logging of errors that may repeat for weeks."""

import logging

from lrdstream.net import clock

log = logging.getLogger("lrdstream")
QUIET_FOR = 60 * clock.SECOND


class ThrottledLog:
    """At most one line a minute about one subject."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._next: int | None = None
        self._held = 0

    def warn(self, message: str, error: BaseException | None = None) -> None:
        now = clock.now()
        if self._next is not None and now < self._next:
            self._held += 1
            return
        more = f" (and {self._held} more since the last report)" if self._held else ""
        log.warning("%s: %s%s", self._subject, message, more, exc_info=error)
        self._next, self._held = now + QUIET_FOR, 0


class Warned:
    """Logs each warning about one subject when it first stands."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._standing: list[str] = []

    def tell(self, warnings: list[str]) -> None:
        for warning in warnings:
            if warning not in self._standing:
                log.warning("%s: %s", self._subject, warning)
        self._standing = warnings
