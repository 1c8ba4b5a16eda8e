"""Log lines on standard error. In systemd's journal, each carries its priority."""

import logging
import os
import sys

_PRIORITIES = ((logging.CRITICAL, 2), (logging.ERROR, 3), (logging.WARNING, 4), (logging.INFO, 6), (0, 7))
log = logging.getLogger("lrdstream")


class _JournalFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        priority = next(priority for level, priority in _PRIORITIES if record.levelno >= level)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def _goes_to_journal() -> bool:
    """The variable alone does not tell, since children whose output is redirected inherit it."""
    try:
        status = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def set_up() -> None:
    handler = logging.StreamHandler()
    if _goes_to_journal():
        handler.setFormatter(_JournalFormatter())
        logging.captureWarnings(True)
        sys.excepthook = lambda _, error, __: log.critical("crashed", exc_info=error)
    logging.basicConfig(format="%(message)s", handlers=[handler])
    log.setLevel(logging.INFO)
