"""All that is slow about streams and receivers: calibrating, resolving and compiling.

It blocks, so it runs away from the event loop. It opens no socket and changes nothing.
"""

import copy
import functools
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from lrdstream import budget
from lrdstream.engine.history import compile_history
from lrdstream.engine.planned import PlannedCounts, compile_planned
from lrdstream.errors import located
from lrdstream.net import libc
from lrdstream.net.meter import compile_meter
from lrdstream.net.receiving.receiver import receiver_class
from lrdstream.net.sending.outbox import Outbox
from lrdstream.net.sending.sender import Sender, sender_class
from lrdstream.net.sending.totals import compile_totals
from lrdstream.net.sockets import Endpoint, resolve
from lrdstream.net.wire import MOST_PROMISED
from lrdstream.traces.planning import plan_for
from lrdstream.traffic.packetizer import BLOCK
from lrdstream.traffic.plan import Plan
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings

MOST_PLAYED_AHEAD = 2**24  # slots, over a batch


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    to: Endpoint | None
    flow_totals: list[int] | None  # packets of each flow, for a short run

    def paused(self, paused: bool) -> "Prepared":
        plan = copy.copy(self.plan)
        plan.settings = plan.settings.changed(paused=paused or None)
        return replace(self, plan=plan)

    def cost(self) -> float:
        """The share of a core that its model takes."""
        packetizers, began = self.plan.packetizers(), time.thread_time()
        for packetizer in packetizers:
            packetizer.skip(4 * BLOCK)
        return (time.thread_time() - began) / (3 * BLOCK * self.plan.settings.slot)


@dataclass(frozen=True)
class Batch:
    """Streams and receivers that are ready to be opened. `named` says whether errors name them."""

    streams: dict[str, Prepared] = field(default_factory=dict)
    receivers: dict[str, tuple[ReceiverSettings, Endpoint]] = field(default_factory=dict)
    named: bool = True

    def where(self, kind: str, name: str) -> str:
        return f"{kind}.{name}." if self.named else ""


@functools.cache
def _compile_sender(kind: type[Sender], tuned: bool) -> None:
    kind.compile()
    Outbox(0).put(np.zeros((3, 1), np.int64))
    compile_totals()


def prepare(
    settings: StreamSettings, running: Prepared | None = None, seed: int | None = None, among: int = 1
) -> Prepared:
    """`running` is what these settings change; it keeps the address that its name resolved to.

    `among` streams are being prepared together.
    """
    if running and settings.same_as(running.plan.settings, but={"paused"}):
        return running.paused(settings.paused)
    if running and settings.to == running.plan.settings.to:
        to = running.to
    else:
        to = resolve(settings.to.at, "to") if settings.to else None
    plan = plan_for(settings, seed)
    trial = plan.packetizers(on_block=PlannedCounts().add)
    totals = None
    with budget.exempt():
        compile_meter()
        compile_history()
        compile_planned()
        if settings.to and settings.sends_packets:
            trial[0].packets(0, 0)
            _compile_sender(sender_class(settings.to, settings.emit), libc.tuned())
        elif settings.to:
            sender_class(settings.to).Channel.compile()
        if settings.to and settings.direction != "forward" and not settings.is_answered:
            receiver_class(settings.to).compile(ReceiverSettings.parse({"listen": "udp://localhost:0"}))
    # Known in advance, the total lets the first packets tell the receiver how many will follow.
    short = plan.slots and plan.slots <= min(
        2**20, MOST_PLAYED_AHEAD / among, MOST_PROMISED / plan.packets_per_slot
    )
    if settings.sends_packets and plan.slots and short and not (settings.daily or settings.cycle):
        totals = [packetizer.skip(plan.slots) for packetizer in trial]
    return Prepared(plan, to, totals)


def prepare_batch(
    streams: Mapping[str, StreamSettings],
    receivers: Mapping[str, ReceiverSettings],
    named: bool = True,
    seeds: Mapping[str, int] | None = None,
    running: Mapping[str, Prepared] | None = None,
) -> Batch:
    """`seeds` are those that running streams drew, which a change keeps."""
    batch, alike = Batch(named=named), dict[str, Prepared]()
    for name, receiver in receivers.items():
        with located(batch.where("receivers", name)):
            batch.receivers[name] = receiver, resolve(receiver.listen.at, "listen")
    for name, stream in streams.items():
        with located(batch.where("streams", name)):
            old, seed = (running or {}).get(name), (seeds or {}).get(name)
            # Streams that differ only in their seeds share one plan's work, unless a run is played ahead.
            key = repr(stream.given({"seed"})) if not (old or stream.exact_rate) else ""
            if key in alike and not alike[key].flow_totals:
                batch.streams[name] = replace(alike[key], plan=alike[key].plan.like_this(stream, seed))
            else:
                batch.streams[name] = prepare(stream, old, seed, len(streams))
                alike |= {key: batch.streams[name]} if key else {}
    for receiver in receivers.values():
        receiver_class(receiver.listen).compile(receiver)
        compile_history()
        if receiver.serve:
            prepare(StreamSettings.parse({"to": f"{receiver.listen.scheme}://127.0.0.1:9"}))
    return batch
