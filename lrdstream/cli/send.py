from pathlib import Path
from typing import Any, ClassVar

import click

from lrdstream.cli import options, output, summaries
from lrdstream.cli.foreground import every, run_until_signal
from lrdstream.engine.reports import why_no_run
from lrdstream.errors import InputError, RunError
from lrdstream.net import clock
from lrdstream.traffic.settings import PacerSettings, StreamSettings


class _Send(options.GroupedCommand):
    examples = (
        "lrdstream send udp://127.0.0.1:5001 --rate 20Mbit/s --hurst 0.8 --burstiness 0.34 --duration 10s",
        "lrdstream send http://127.0.0.1:8080/ --rate 200/s --duration 1min --expect 'latency.p99<100ms'",
    )
    groups: ClassVar[dict[str, str]] = {
        "Everyday": "rate hurst burstiness duration size",
        "The traffic": "model params sources spacing peak horizon exact_rate calibrate seed config stream",
        "When": "count start schedule daily",
        "Results": "expect interval page_path log_path as_json slot scales window",
        "Transfers and requests": "emit connections max_wait timeout method headers body keepalive ca_file",
        "On the wire": "direction flows payload wire dscp ecn ttl bind device buffer congestion",
        "This host": "",
    }


@click.command("send", cls=_Send)
@click.argument("url", required=False)
@options.flags_of(StreamSettings, leave_out={"to"})
@options.flags_of(PacerSettings)
@options.config_flags
@options.watching_flags
@options.json_flag
def command(
    url: str | None, interval: str, log_path: Path | None, page_path: Path | None, as_json: bool, **flags: Any
) -> None:
    """Send one stream to URL (udp://, tcp://, ws://, wss://, http:// or https://), or where --config says."""
    pacing = PacerSettings.parse(options.given({key: flags.pop(key) for key in PacerSettings.model_fields}))
    settings = options.stream_settings(flags | {"to": url}).changed(paused=None)
    if not settings.to:
        raise click.UsageError("Missing argument 'URL', such as udp://127.0.0.1:5001.")
    name, beat = flags["stream"] or "send", options.interval_of(interval)
    if log_path and (settings.direction == "forward" or settings.is_answered):
        raise InputError(
            f"log = {log_path}: this lists packets received; give it to the receiver, or add --direction"
        )

    from lrdstream.cli.packet_log import PacketLog
    from lrdstream.cli.report_page import ReportPage
    from lrdstream.engine.engine import Engine
    from lrdstream.traffic.outlook import outlook

    output.announce_compiling()
    engine, page = Engine(pacing, own_intervals=False, own_process=True), page_path and ReportPage(page_path)

    async def send() -> None:
        async with engine:
            batch = await engine.prepare({name: settings}, {}, named=False)
            plan, log = batch.streams[name].plan, log_path and PacketLog(log_path)
            intent = "\n".join(summaries.plan_lines(name, plan, outlook(plan)))
            await engine.apply(batch)
            stream = engine.streams[name]
            if log and stream.reverse:
                stream.reverse.receiver.table.on_records = log.add
            output.note(intent)
            stream.close_interval()
            async for _ in every(beat, until=lambda: stream.state == "finished"):
                stream.service(clock.now(), 0)
                stream.close_interval()
                report = stream.report()
                output.show(report, summaries.stream_lines(report), as_json)
                if page:
                    page.add_stream(report)
                    page.add_diagram("reverse", stream.reverse.meter if stream.reverse else None)

    run_until_signal(send())
    for stream in engine.streams.values():
        report = stream.report()
        output.show(report, summary := list(summaries.stream_summary(report)), as_json)
        if page:
            page.add_diagram("sent", stream.meter)
            page.write(
                f"{name} to {settings.to}",
                summary + report["warnings"] + report.get("unmet", []),
                report["settings"],
            )
        if stream.reverse and not stream.reverse.served:
            raise RunError(f"{settings.to}: {report['not_served'] or 'the reverse stream had not begun'}")
        if not stream.reverse and (cause := why_no_run(report)):
            raise RunError(f"{settings.to}: {cause}")
        output.insist(report.get("unmet", []))
