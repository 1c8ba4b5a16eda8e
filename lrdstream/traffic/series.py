"""A whole stream without a clock: its lanes added up, and ended by its count or duration."""

from collections.abc import Iterator

import numpy as np

from lrdstream.numerics import Ints
from lrdstream.traffic.packetizer import Packetizer
from lrdstream.traffic.plan import Plan

CHUNK = 2**16


class Series:
    def __init__(self, plan: Plan, epoch: float | None = None) -> None:
        self.plan, self._epoch = plan, epoch
        self.lanes: list[Packetizer] = plan.packetizers(0, epoch)
        for packetizer, lane in zip(self.lanes, plan.lanes, strict=True):
            packetizer.allowed = packetizer.allowed if lane.count is None else lane.count

    @property
    def slot(self) -> int:
        return self.lanes[0].slot

    @property
    def ended(self) -> bool:
        return self.slot == self.plan.slots or not any(lane.allowed for lane in self.lanes)

    def switch(self, plan: Plan, slot: int | None = None) -> None:
        """Follow another plan with the same lanes, by default from the next slot on."""
        lanes = plan.packetizers(self.slot if slot is None else slot, self._epoch)
        for new, old in zip(lanes, self.lanes, strict=True):
            new.allowed = old.allowed
        self.plan, self.lanes = plan, lanes

    def skip(self, until_slot: int) -> int:
        return sum(lane.skip(min(until_slot, self.plan.slots or until_slot)) for lane in self.lanes)

    def counts(self, slots: int) -> tuple[Ints, Ints]:
        """Packets and bytes in each of the next slots; fewer slots if the stream ends."""
        slots = min(slots, (self.plan.slots or 2**62) - self.slot)
        packets, sizes = np.sum([lane.counts(slots) for lane in self.lanes], axis=0)
        if not any(lane.allowed for lane in self.lanes):
            slots = len(np.trim_zeros(packets, "b"))
        return packets[:slots], sizes[:slots]

    def packets(self, until_slot: int) -> Ints:
        """Time, size and lane of every packet before a slot, in order."""
        pieces = [np.empty((3, 0), np.int64)]
        for index, lane in enumerate(self.lanes):
            while lane.slot < until_slot and lane.allowed:
                pieces.append(lane.packets(until_slot, 2**62))
                pieces[-1][2] = index
        packets = np.concatenate(pieces, axis=1)
        return packets[:, np.argsort(packets[0], kind="stable")]

    def chunks(self) -> Iterator[tuple[Ints, Ints]]:
        while not self.ended:
            yield self.counts(CHUNK)
