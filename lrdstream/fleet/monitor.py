"""One HTTP server for the whole fleet, under the same guards as the daemon's."""

import contextlib
import socket
from collections.abc import AsyncIterator

from aiohttp import web

from lrdstream.daemon.access import Access, guard
from lrdstream.daemon.config import HttpSettings
from lrdstream.daemon.metrics import Snapshot
from lrdstream.daemon.tls import tls_context
from lrdstream.fleet.experiment import Experiment
from lrdstream.net.http_log import QuietLog
from lrdstream.net.sockets import listening_socket, resolve
from lrdstream.traffic.address import HostPort

HOST_METRICS = (
    ("fleet_host_up", "up", "0 once the host is lost."),
    (
        "fleet_clock_offset_seconds",
        "clock_offset_seconds",
        "The host's clock less the controller's, at the start.",
    ),
)
TOTAL_METRICS = (
    ("fleet_hurst", "hurst.measured", "H of the stream's counts, summed over its hosts."),
    ("fleet_hurst_stderr", "hurst.stderr", "Standard error of that H."),
)


@contextlib.asynccontextmanager
async def serving(settings: HttpSettings, experiment: Experiment) -> AsyncIterator[str]:
    """Yields its address."""

    async def metrics(request: web.Request) -> web.Response:
        snapshot, report = Snapshot(), experiment.report()
        for host in experiment.hosts.values():
            for rows, theirs in zip(
                (snapshot.streams, snapshot.receivers, snapshot.flows), host.latest["metrics"], strict=True
            ):
                rows += [
                    ({"host": host.name, **labels}, figures) for labels, figures in theirs if not host.lost
                ]
        snapshot.others.append((HOST_METRICS, [({"host": each["name"]}, each) for each in report["hosts"]]))
        snapshot.others.append(
            (TOTAL_METRICS, [({"stream": each["name"]}, each) for each in report["streams"]])
        )
        return await snapshot.response()

    async def state(request: web.Request) -> web.Response:
        return web.json_response(experiment.report() if experiment.start_time else {"start_time": None})

    at, tls = resolve(settings.listen, "http.listen"), tls_context(settings)
    access = Access(settings, at)
    application = web.Application(middlewares=[guard(lambda: access)])
    application.add_routes([web.get("/metrics", metrics), web.get("/api/v1/fleet", state)])
    runner = web.AppRunner(application, access_log=None, logger=QuietLog(), shutdown_timeout=0.25)
    with listening_socket(at, socket.SOCK_STREAM, "http.listen") as sock:
        await runner.setup()
        try:
            await web.SockSite(runner, sock, ssl_context=tls).start()
            yield f"{'https' if tls else 'http'}://{HostPort(at.host, sock.getsockname()[1])}"
        finally:
            await runner.cleanup()
