"""Whether a stream is doing what it was asked to, by its own totals."""

from collections import deque
from collections.abc import Iterator

from lrdstream.net import clock
from lrdstream.net.sending.totals import Totals

RECENT = 5 * clock.SECOND
MOST_UNSENT = 0.05  # of the packets that came due recently


class Health:
    def __init__(self, totals: Totals) -> None:
        self._totals = totals
        self._troubled_until = 0
        self._marks: deque[tuple[int, int, int]] = deque([(0, 0, 0)])  # time, due and sent

    def note_trouble(self) -> None:
        self._troubled_until = clock.now() + RECENT

    def mark(self, now: int) -> None:
        if now - self._marks[-1][0] >= RECENT // 10:
            self._marks.append((now, self._totals.due, self._totals.packets))
        while len(self._marks) > 1 and now - self._marks[1][0] >= RECENT:
            self._marks.popleft()

    @property
    def good(self) -> bool:
        due, sent = self._totals.due - self._marks[0][1], self._totals.packets - self._marks[0][2]
        return clock.now() >= self._troubled_until and due - sent <= MOST_UNSENT * due

    def warnings(self) -> Iterator[str]:
        totals = self._totals
        if totals.skipped:
            counted = f"{totals.skipped:,} of {totals.due:,} packets"
            yield f"{counted} skipped: this host or the connection fell behind"
        if totals.failed:
            yield f"{totals.failed:,} of {totals.due:,} packets could not be sent"
        yield from (f"{count:,} error(s): {cause}" for cause, count in totals.causes.items())
