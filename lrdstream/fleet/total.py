"""A stream that is split among hosts, put together again. Its H comes from the summed counts."""

from typing import cast

import numpy as np

from lrdstream.engine.reports import SentReport, StreamReport
from lrdstream.estimators.logscale import Octaves
from lrdstream.fleet.reports import summed
from lrdstream.net.meter import Meter
from lrdstream.numerics import Ints
from lrdstream.traffic.settings import StreamSettings


class Total:
    def __init__(self, settings: StreamSettings, seed: int, octaves: dict[str, Octaves]) -> None:
        """`octaves` has those of each host's share."""
        self._settings, self._seed = settings, seed
        self._meter = Meter(settings)
        self._meter.octaves = max(octaves.values())
        self._reached = dict.fromkeys(octaves, 0)  # the next slot of each host that is still sending
        self._first_slot = 0
        self._open = np.zeros(0, np.int64)

    def add(self, host: str, first_slot: int, packets: Ints) -> None:
        """All hosts count slots from the agreed start."""
        if host in self._reached:
            self._reached[host] = first_slot + len(packets)
        packets, at = packets[max(self._first_slot - first_slot, 0) :], max(first_slot - self._first_slot, 0)
        self._open = np.pad(self._open, (0, max(at + len(packets) - len(self._open), 0)))
        self._open[at : at + len(packets)] += packets.astype(np.int64)
        self._measure()

    def stop_waiting_for(self, host: str) -> None:
        self._reached.pop(host, None)
        self._measure()

    def _measure(self) -> None:
        whole = min(self._reached.values()) - self._first_slot if self._reached else len(self._open)
        self._meter.add(self._open[:whole])
        self._open, self._first_slot = self._open[whole:], self._first_slot + whole

    def report(self, shares: list[StreamReport], up: list[StreamReport]) -> SentReport:
        """From the last report of each host's share; `up` are those of the hosts that are not lost."""
        aims, lateness = (up or shares)[0]["hurst"], [each["mean_lateness_seconds"] for each in shares]
        others = {
            "name": shares[0]["name"],
            "seconds": max(each["seconds"] for each in shares),
            "mean_lateness_seconds": None if None in lateness else float(np.mean(np.array(lateness))),
            "last_error": next((each["last_error"] for each in shares if each["last_error"]), None),
            "seed": self._seed,
            "hurst": {"target": aims["target"], "expected": aims["expected"], **self._meter.hurst()},
            "settings": self._settings.given(),
        }
        return cast(SentReport, others | summed(SentReport, shares, up))
