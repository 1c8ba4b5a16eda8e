"""The daemon: an engine with its HTTP server and its duties to systemd."""

import asyncio
import socket

from aiohttp import web

from lrdstream.daemon.api import Api
from lrdstream.daemon.config import Config
from lrdstream.daemon.engine import Engine
from lrdstream.daemon.notify import feed_watchdog, notify
from lrdstream.daemon.throttle import log
from lrdstream.net.sockets import listening_socket, resolve
from lrdstream.traffic.address import HostPort


async def serve(config: Config, engine: Engine) -> None:
    """Run until cancelled."""
    at = resolve(config.http.listen, "http.listen")
    runner = web.AppRunner(Api(engine).application(), access_log=None, shutdown_timeout=0.25)
    with listening_socket(at, socket.SOCK_STREAM, "http.listen") as sock:
        await runner.setup()
        try:
            async with engine:
                await engine.start(config.streams, config.receivers)
                await web.SockSite(runner, sock).start()
                counted = f"{len(config.streams)} stream(s) and {len(config.receivers)} receiver(s)"
                log.info("running %s; open http://%s/", counted, HostPort(at.host, sock.getsockname()[1]))
                notify("READY=1", f"STATUS=Running {counted}")
                try:
                    await feed_watchdog(lambda: engine.stuck)
                    await asyncio.Event().wait()
                finally:
                    notify("STOPPING=1")
        finally:
            await runner.cleanup()
