import time
from typing import Any

import click

from lrdstream.cli import options, output
from lrdstream.cli.foreground import every, run_until_signal
from lrdstream.traffic.settings import Ending, ReceiverSettings


@click.command("receive")
@click.argument("url")
@click.option("--duration", metavar="DURATION", help="Stop after this time.")
@options.flags_of(ReceiverSettings, leave_out={"listen"})
@options.json_flag
def command(url: str, duration: str | None, as_json: bool, **flags: Any) -> None:
    """Listen on URL (udp://, tcp:// or ws://), and report on each flow every second."""
    settings = ReceiverSettings.parse(options.given(flags) | {"listen": url})
    seconds = Ending.parse({"duration": duration}).duration or float("inf")

    from lrdstream.engine.engine import Engine

    output.announce_compiling()
    engine = Engine()

    async def receive() -> None:
        async with engine:
            await engine.apply(await engine.prepare({}, {"receive": settings}, named=False))
            receiver, end = engine.receivers["receive"], time.monotonic() + seconds
            output.note(f"listening on {receiver.url}")
            async for _ in every(1, until=lambda: time.monotonic() >= end):
                report = receiver.report()
                active = [flow for flow in report["flows"] if flow["idle_seconds"] < 1.5]
                output.show(report, map(output.flow_line, active), as_json)

    run_until_signal(receive())
    for receiver in engine.receivers.values():
        report = receiver.report(retired=True)
        output.show(report, output.receiver_summary(report), as_json)
