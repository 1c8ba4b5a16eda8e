"""Which run a stream's settings need."""

import asyncio

from lrdstream.engine.preparation import Prepared
from lrdstream.engine.reverse import Reverse
from lrdstream.engine.runs.base import Recorder, Run
from lrdstream.engine.runs.counts import CountsRun
from lrdstream.engine.runs.idle import IdleRun
from lrdstream.engine.runs.packets import PacketRun
from lrdstream.engine.token import client_token
from lrdstream.net.sending.open_loop import OpenLoopSender
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.sending.sender import Sender, sender_class
from lrdstream.net.sockets import settings_of_flows


async def open_run(prepared: Prepared, recorder: Recorder, pacers: Pacers) -> Run:
    """Open its sockets. Nothing is connected until `ready`, or sent until `begin`."""
    settings = prepared.plan.settings
    direction = (
        "forward" if settings.is_answered else settings.direction
    )  # each download is asked for by itself
    run = (
        IdleRun(prepared, recorder)
        if direction == "reverse"
        else await _open_forward(prepared, recorder, pacers)
    )
    try:
        run.reverse = (
            Reverse(prepared, recorder.totals, recorder.on_error) if direction != "forward" else None
        )
    except BaseException:
        await run.close()
        raise
    return run


async def _open_forward(prepared: Prepared, recorder: Recorder, pacers: Pacers) -> Run:
    settings = prepared.plan.settings
    if not (prepared.to and settings.to and settings.sends_packets):
        return CountsRun(prepared, recorder)
    senders: list[Sender] = []
    try:
        for own, flow in zip(settings_of_flows(settings), prepared.plan.flows, strict=True):
            senders.append(
                sender_class(settings.to, settings.emit)(
                    own, prepared.to, flow.count, recorder.on_error, pacers
                )
            )
        for sender in senders:
            if isinstance(sender, OpenLoopSender):
                totals = recorder.totals
                sender.totals = totals.units = totals.units or sender.totals
                sender.seed, sender.token = (
                    prepared.plan.seed,
                    client_token() if settings.direction == "reverse" else None,
                )
        return PacketRun(prepared, recorder, senders)
    except BaseException:
        await asyncio.gather(*(sender.close(0) for sender in senders))
        raise
