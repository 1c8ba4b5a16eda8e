"""Thousands of streams share their plans, and are fed far ahead."""

import asyncio
import time

import numpy as np

import lrdstream
from lrdstream.engine import engine as engine_module
from lrdstream.engine.engine import Engine
from lrdstream.engine.preparation import prepare_batch
from lrdstream.net.clock import SECOND
from lrdstream.traffic.settings import StreamSettings
from tests.support import PATIENCE, UdpSink


def test_streams_that_share_a_plan_give_the_counts_of_their_own_seeds():
    keys = {"rate": "300pps", "hurst": 0.75, "size": "imix"}
    batch = prepare_batch({f"s{seed}": StreamSettings.parse(keys | {"seed": seed}) for seed in range(4)}, {})
    plans = [each.plan for each in batch.streams.values()]
    assert all(plan.flows is plans[0].flows for plan in plans)
    for seed, plan in enumerate(plans):
        alone = lrdstream.generate(slots=3000, seed=seed, **keys)
        assert np.array_equal(plan.packetizers()[0].counts(3000)[0], alone)


def test_a_change_does_not_wait_for_what_was_queued_far_ahead(monkeypatch):
    monkeypatch.setattr(engine_module, "INTERVAL_A_STREAM", 60 * SECOND)
    monkeypatch.setattr(engine_module, "LONGEST_INTERVAL", 60 * SECOND)

    async def scenario(sink):
        keys = {"to": sink.url, "model": "constant", "rate": "100pps", "size": 64, "count": 5000}
        async with Engine() as engine, asyncio.timeout(PATIENCE):
            await engine.apply(await engine.prepare({"a": StreamSettings.parse(keys)}, {}))
            stream = engine.streams["a"]
            while stream._run.senders[0].outbox.queued < 5000:
                await asyncio.sleep(0.02)
            await engine.apply(await engine.prepare({"a": StreamSettings.parse(keys | {"size": 99})}, {}))
            changed = time.monotonic_ns()
            while not any(len(data) == 99 for data in sink.packets):
                await asyncio.sleep(0.02)
        return stream, (changed - stream._run.origin) / SECOND

    with UdpSink() as sink:
        stream, seconds = asyncio.run(scenario(sink))
        sizes = [len(data) for data in sink.packets]
    assert sizes.index(99) <= 100 * (seconds + 1)
    assert stream.totals.due <= 100 * stream.seconds + 2
