"""Keeps garbage on an HTTP port out of the log."""

import logging
from collections.abc import Callable

from aiohttp.http import HttpProcessingError


class QuietLog(logging.Logger):
    """For aiohttp's server, which logs a traceback, headers and all, for each request it cannot parse."""

    def __init__(self, on_garbage: Callable[[], None] = lambda: None) -> None:
        super().__init__("http")
        self._on_garbage = on_garbage

    def isEnabledFor(self, level: int) -> bool:
        return True

    def handle(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        if isinstance(error, HttpProcessingError):
            self._on_garbage()
        elif record.levelno >= logging.ERROR and not isinstance(error, ConnectionError):
            logging.getLogger("lrdstream").handle(record)
