"""What was planned for each slot, to hold against what left."""

import numpy as np

from lrdstream.net.meter import Meter
from lrdstream.numerics import Ints

MOST_BLOCKS = 2**12  # after a long freeze, only its end is kept
HURST_MOVED = 0.03
BURSTINESS_MOVED, LEAST_NOTABLE = 0.1, 0.03  # as a share, and at least so much


class PlannedCounts:
    """The packetizers of all flows add their blocks, ahead of time."""

    def __init__(self) -> None:
        self.slot = 0  # the first that has not been taken
        self._blocks: dict[int, Ints] = {}

    def add(self, first_slot: int, counts: Ints) -> None:
        if first_slot in self._blocks:
            self._blocks[first_slot] += counts
        else:
            self._blocks[first_slot] = counts
        if len(self._blocks) > MOST_BLOCKS:
            del self._blocks[next(iter(self._blocks))]

    def forget_from(self, slot: int) -> None:
        self._blocks = {
            first: counts[:, : slot - first] for first, counts in self._blocks.items() if first < slot
        }

    def take(self, until_slot: int) -> Ints:
        start = max(self.slot, until_slot - 2**22)
        taken = np.zeros((2, max(until_slot - start, 0)), np.int64)
        for first, counts in list(self._blocks.items()):
            low, high = max(first, start), min(first + counts.shape[1], until_slot)
            if low < high:
                taken[:, low - start : high - start] = counts[:, low - first : high - first]
            if first + counts.shape[1] <= until_slot:
                del self._blocks[first]
        self.slot = max(self.slot, until_slot)
        return taken


def distortion(planned: Meter, left: Meter, has_hurst: bool) -> str | None:
    """Over the same slots, the two differ only by what was late or unsent."""
    if planned.slots != left.slots:  # it has no plan to be held against
        return None
    moved = []
    due, real = planned.hurst()["measured"], left.hurst()["measured"]
    if has_hurst and due is not None and real is not None and abs(real - due) > HURST_MOVED:
        moved.append(f"H from {due:.2f} to {real:.2f}")
    due, real = planned.burstiness()["measured"], left.burstiness()["measured"]
    if due is not None and real is not None and abs(real - due) > max(BURSTINESS_MOVED * due, LEAST_NOTABLE):
        moved.append(f"burstiness from {due:.2f} to {real:.2f}")
    return f"late or unsent packets have moved {' and '.join(moved)}" if moved else None
