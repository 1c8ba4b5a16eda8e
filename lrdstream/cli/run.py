from pathlib import Path

import click

from lrdstream.cli import options, output
from lrdstream.cli.foreground import run_until_signal


@click.command("run")
@click.argument("path", metavar="[CONFIG]", type=options.FILE, required=False)
@click.option("--listen", metavar="HOST:PORT", help="HTTP address, in place of the file's.")
@options.json_flag
def command(path: Path | None, listen: str | None, as_json: bool) -> None:
    """Run the streams and receivers of CONFIG, with metrics and an API. Without it, a demo on loopback."""
    from lrdstream.daemon.config import Config, demo, load
    from lrdstream.daemon.engine import Engine
    from lrdstream.daemon.service import serve
    from lrdstream.net.sockets import free_udp_port

    config = load(path) if path else demo(free_udp_port())
    if listen:
        http = Config.parse({"http": config.http.given() | {"listen": listen}}).http
        config = config.model_copy(update={"http": http})
    output.announce_compiling()
    engine = Engine()
    run_until_signal(serve(config, engine))
    streams = [stream.report() for stream in engine.streams.values()]
    receivers = [{"name": name} | each.report(retired=True) for name, each in engine.receivers.items()]
    lines = [line for report in streams for line in output.stream_summary(report)]
    lines += [line for report in receivers for line in output.receiver_summary(report)]
    output.show({"streams": streams, "receivers": receivers}, lines, as_json)
