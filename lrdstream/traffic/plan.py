"""What a stream will do, worked out from its settings before anything is sent."""

import math
import secrets
from dataclasses import dataclass

import numpy as np

from lrdstream.errors import located
from lrdstream.models import model_class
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
    def __init__(self, settings: StreamSettings, seed: int | None = None) -> None:
        """`seed` is used when the settings name none; failing both, one is drawn."""
        self.settings = settings
        self.seed = next(s for s in (settings.seed, seed, secrets.randbits(32)) if s is not None)
        self.slots = round(settings.duration / settings.slot) if settings.duration else None
        self.deck = deck_of(settings.sizes)
        self.unpaced = settings.rate.unpaced
        self.bytes_per_second = settings.rate.bytes_per_second(self.deck.mean)
        self.packets_per_slot = (
            1e3 if self.unpaced else self.bytes_per_second / self.deck.mean * settings.slot
        )
        self.octaves = octaves_for(settings, self.packets_per_slot)
        self._kind = model_class(settings.model)
        self.lanes = [self._lane(1.0, settings.sources, settings.count)]

    def _lane(self, share: float, sources: int, count: int | None) -> Lane:
        settings, kind = self.settings, self._kind
        packets_per_slot = self.packets_per_slot * share
        with located("params."):
            params = kind.Params.parse(kind.traffic_defaults(packets_per_slot) | settings.params)
        hurst = kind.checked_hurst(params, settings.hurst)
        self.target = None if math.isnan(hurst) or self.unpaced else hurst
        recipe = Recipe(settings.model, params, sources if kind.has_sources else 1, None, settings.slot)
        exact = kind.whole_packets and not settings.params and len(self.deck.sizes) == 1
        conditions = Conditions(self.octaves, packets_per_slot, 0.0 if exact else self.deck.rounding)
        return Lane(share, calibrated(recipe, conditions, self.target, settings.calibrate), count)

    @property
    def expected(self) -> float | None:
        """The H that the estimator should show over the plan's octaves."""
        return None if self.unpaced else self.lanes[0].shape.expected

    @property
    def scales(self) -> tuple[float, float]:
        return 2 ** self.octaves[0] * self.settings.slot, 2 ** self.octaves[1] * self.settings.slot

    def packetizers(self, first_slot: int = 0) -> list[Packetizer]:
        """One for each lane. Those that begin at a later slot take a path of their own."""
        bytes_per_slot = self.packets_per_slot * self.deck.mean
        made = []
        for index, lane in enumerate(self.lanes):
            seed = np.random.SeedSequence(self.seed, spawn_key=(index, first_slot))
            workload = Workload(lane.shape, bytes_per_slot * lane.share, seed)
            made.append(Packetizer(workload.take, self.deck, self.settings.slot_ns, first_slot))
        return made

    def warnings(self) -> list[str]:
        """Where the stream will differ from what was asked."""
        settings, shape = self.settings, self.lanes[0].shape
        if self.unpaced:
            shaped = {"model", "hurst"} & settings.model_fields_set and settings.model != "constant"
            return ["rate = max sends back to back, so the model and hurst have no effect"] if shaped else []
        notes = []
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
