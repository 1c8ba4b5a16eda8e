"""What a stream will do, worked out from its settings before anything is sent."""

import copy
import math
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from lrdstream.errors import InputError, located
from lrdstream.models import model_class
from lrdstream.schema import Schema
from lrdstream.traffic.calibration import Conditions, Recipe, Shape, calibrated
from lrdstream.traffic.deck import deck_of
from lrdstream.traffic.packetizer import Packetizer
from lrdstream.traffic.scales import deepest_octave, octaves_for
from lrdstream.traffic.settings import StreamSettings
from lrdstream.traffic.units import format_duration
from lrdstream.traffic.workload import Workload

NOTABLE_MISS = 0.02


@dataclass(frozen=True)
class Lane:
    """One flow's share of a stream."""

    share: float
    shape: Shape
    count: int | None


class Plan:
    def __init__(
        self,
        settings: StreamSettings,
        seed: int | None = None,
        loaded: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """`seed` is used when the settings name none; failing both, one is drawn.

        `loaded` holds parameters that were read from a file, and `notes` the warnings from that.
        """
        self._loaded, self._notes = dict(loaded or {}), list(notes)
        self.settings = settings
        self.seed = next(s for s in (settings.seed, seed, secrets.randbits(32)) if s is not None)
        self.slots = round(settings.duration / settings.slot) if settings.duration else None
        self.deck = deck_of(settings.sizes)
        self.unpaced = settings.rate.unpaced
        self.bytes_per_second = settings.rate.bytes_per_second(self.deck.mean)
        self.packets_per_slot = (
            1e3 if self.unpaced else self.bytes_per_second / self.deck.mean * settings.slot
        )
        self._kind = kind = model_class(settings.model)
        params = self._params(1.0)
        hurst = kind.checked_hurst(params, settings.hurst)
        self.target = None if math.isnan(hurst) or self.unpaced else hurst
        self.octaves = octaves_for(settings, self.packets_per_slot, kind.finest_scale(params))
        self.lanes = [self._lane(1.0, settings.sources, settings.count)]
        self._exact_gains = [
            self._exact_gain(index) for index in range(len(self.lanes)) if settings.exact_rate
        ]

    def _params(self, share: float) -> Schema:
        with located("params."):
            defaults = self._kind.traffic_defaults(self.packets_per_slot * share)
            return self._kind.Params.parse(defaults | self.settings.params | self._loaded)

    def _lane(self, share: float, sources: int, count: int | None) -> Lane:
        settings, kind = self.settings, self._kind
        horizon = round(settings.horizon / settings.slot) if settings.horizon else None
        recipe = Recipe(
            settings.model, self._params(share), sources if kind.has_sources else 1, horizon, settings.slot
        )
        peak = settings.peak.bytes_per_second(self.deck.mean) if settings.peak else math.inf
        ceiling = peak / self.bytes_per_second if peak < math.inf else None
        whole = kind.whole_packets and not settings.params and len(self.deck.sizes) == 1
        conditions = Conditions(
            self.octaves, self.packets_per_slot * share, 0 if whole else self.deck.rounding, ceiling
        )
        return Lane(share, calibrated(recipe, conditions, self.target, settings.calibrate), count)

    def _workload(self, index: int, first_slot: int) -> Workload:
        lane = self.lanes[index]
        bytes_per_slot = self.packets_per_slot * self.deck.mean * lane.share
        return Workload(lane.shape, bytes_per_slot, self.seed, (index, first_slot))

    def _exact_gain(self, index: int) -> float:
        """Play the run in advance and rescale it. Under a peak, that takes a few rounds."""
        assert self.slots
        wanted = self.packets_per_slot * self.deck.mean * self.lanes[index].share * self.slots
        gain, before = self.lanes[index].shape.gain, (0.0, 0.0)
        for _ in range(40):
            workload = self._workload(index, 0)
            workload.gain = gain
            total = math.fsum(
                workload.take(min(2**16, self.slots - done)).sum() for done in range(0, self.slots, 2**16)
            )
            if abs(total - wanted) < 0.01:
                return gain
            if total <= before[1] and gain > before[0]:
                break
            gain, before = gain + (wanted - total) * (gain - before[0]) / (total - before[1]), (gain, total)
            if not self.settings.peak or abs(total / wanted - 1) < 1e-13:
                return gain
            gain = max(gain, before[0] / 2)
        raise InputError(
            "exact_rate = true: this run is too often silent to scale; lengthen it, or change the seed"
        )

    def reseeded(self, seed: int) -> "Plan":
        other = copy.copy(self)
        other.seed = seed
        other._exact_gains = [other._exact_gain(index) for index in range(len(self._exact_gains))]
        return other

    def mean_spread(self, seconds: float) -> float:
        """How far, as a share of the rate, the mean of nine runs in ten of this length strays at most."""
        slots = max(seconds / self.settings.slot, 1)
        return 1.645 * math.sqrt(sum(lane.share**2 * lane.shape.mean_variance(slots) for lane in self.lanes))

    def mean_spreads(self) -> list[tuple[float, float]]:
        """`mean_spread` for the length of the run or, if it is endless, for a minute, an hour and a day."""
        settings = self.settings
        if self.unpaced:
            return []
        ends = [settings.duration, settings.count and settings.count * settings.slot / self.packets_per_slot]
        lengths = [min(end for end in ends if end)] if any(ends) else [60.0, 3600.0, 86400.0]
        return [(seconds, 0.0 if settings.exact_rate else self.mean_spread(seconds)) for seconds in lengths]

    @property
    def expected(self) -> float | None:
        """The H that the estimator should show over the plan's octaves."""
        return None if self.unpaced else self.lanes[0].shape.expected

    @property
    def scales(self) -> tuple[float, float]:
        return 2 ** self.octaves[0] * self.settings.slot, 2 ** self.octaves[1] * self.settings.slot

    def packetizers(self, first_slot: int = 0) -> list[Packetizer]:
        """One for each lane. Those that begin at a later slot take a path of their own."""
        made = []
        for index in range(len(self.lanes)):
            workload = self._workload(index, first_slot)
            if self._exact_gains and first_slot == 0:
                workload.gain = self._exact_gains[index]
            made.append(Packetizer(workload.take, self.deck, self.settings.slot_ns, first_slot))
        return made

    def warnings(self) -> list[str]:
        """Where the stream will differ from what was asked."""
        settings, shape = self.settings, self.lanes[0].shape
        if self.unpaced:
            shaped = {"model", "hurst"} & settings.model_fields_set and settings.model != "constant"
            return ["rate = max sends back to back, so the model and hurst have no effect"] if shaped else []
        notes = list(self._notes)
        if settings.sizes != settings.size:
            notes.append(f"the smallest IMIX size is raised to {settings.sizes.smallest} to fit the header")
        if self.target is None or self.expected is None:
            return notes
        if self.octaves[0] + 2 > deepest_octave(settings):
            needed = format_duration(2 ** (self.octaves[0] + 7) * settings.slot, 2)
            notes.append(f"at this rate the window is too short to measure H; window = {needed} would do")
        if settings.calibrate and abs(self.expected - self.target) > NOTABLE_MISS:
            cure = "a higher rate or coarser scales" if self.expected < self.target else "coarser scales"
            notes.append(
                f"H {self.target:g} is out of reach over these scales: expect {self.expected:.2f}. "
                f"Try {cure}, or another model"
            )
        elif settings.calibrate and abs((shape.expected_coarse or 0) - self.target) > 3 * NOTABLE_MISS:
            notes.append(
                f"the logscale diagram bends: expect H {shape.expected_coarse:.2f} over the coarser scales"
            )
        if shape.model.caveat and not settings.calibrate:
            notes.append(shape.model.caveat)
        return notes
