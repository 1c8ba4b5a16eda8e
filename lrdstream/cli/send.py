from typing import Any

import click

from lrdstream.cli import options, output
from lrdstream.cli.foreground import every, run_until_signal
from lrdstream.engine.reports import nothing_left
from lrdstream.errors import RunError
from lrdstream.traffic.settings import PacerSettings, StreamSettings


@click.command("send")
@click.argument("url")
@options.flags_of(StreamSettings, leave_out={"to"})
@options.flags_of(PacerSettings)
@options.config_flags
@options.json_flag
def command(url: str, as_json: bool, **flags: Any) -> None:
    """Send one stream to URL (udp://, tcp://, ws:// or wss://), with a report each second."""
    pacing = PacerSettings.parse(options.given({key: flags.pop(key) for key in PacerSettings.model_fields}))
    settings = options.stream_settings(flags | {"to": url}).changed(paused=None)
    name = flags["stream"] or "send"

    from lrdstream.engine.engine import Engine
    from lrdstream.traffic.outlook import outlook

    output.announce_compiling()
    engine = Engine(pacing)

    async def send() -> None:
        async with engine:
            batch = await engine.prepare({name: settings}, {}, named=False)
            ahead = outlook(batch.streams[name].plan)
            await engine.apply(batch)
            stream = engine.streams[name]
            output.note("\n".join(output.plan_lines(name, stream.plan, ahead)))
            async for _ in every(1, until=lambda: stream.state == "finished"):
                report = stream.report()
                output.show(report, [output.stream_line(report)], as_json)

    run_until_signal(send())
    for stream in engine.streams.values():
        report = stream.report()
        output.show(report, output.stream_summary(report), as_json)
        if nothing_left(report["packets"], report["due"], report["errors"]):
            raise RunError(
                f"nothing could be sent to {url}: {report['last_error'] or 'this host fell behind'}"
            )
