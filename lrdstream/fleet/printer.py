"""Output that never holds up the leases, whatever a pager or a stopped terminal does."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from logging.handlers import QueueHandler, QueueListener
from queue import SimpleQueue


class Printer:
    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread = thread
        self._last: Future[None] | None = None

    def offer(self, write: Callable[[], None]) -> None:
        """Dropped while the last write is under way. Raises that one's error, such as a broken pipe."""
        if self._last:
            if not self._last.done():
                return
            self._last.result()
        self._last = self._thread.submit(write)


@contextlib.contextmanager
def printing() -> Iterator[Printer]:
    """Log lines too are written by a thread, and none is dropped. Leaving waits for both."""
    root = logging.getLogger()
    lines: SimpleQueue[logging.LogRecord] = SimpleQueue()
    handlers = root.handlers
    listener = QueueListener(lines, *handlers, respect_handler_level=True)
    root.handlers = [QueueHandler(lines)]
    listener.start()
    try:
        with ThreadPoolExecutor(1, "printer") as thread:
            yield Printer(thread)
    finally:
        root.handlers = handlers
        listener.stop()
