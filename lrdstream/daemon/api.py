"""The HTTP routes."""

import asyncio
from collections.abc import Mapping
from typing import TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from lrdstream.daemon import live
from lrdstream.daemon.engine import Engine
from lrdstream.daemon.metrics import Snapshot
from lrdstream.errors import InputError

T = TypeVar("T")


class NotFoundError(InputError):
    pass


@web.middleware
async def errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except InputError as error:
        return web.json_response(
            {"error": str(error)}, status=404 if isinstance(error, NotFoundError) else 400
        )


def _named(request: web.Request, things: Mapping[str, T]) -> T:
    name = request.match_info["name"]
    if name not in things:
        raise NotFoundError(f"nothing here is named {name!r}")
    return things[name]


class Api:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def application(self) -> web.Application:
        application = web.Application(middlewares=[errors_as_json])
        application.add_routes(
            [
                web.get("/", self.streams),
                web.get("/metrics", self.metrics),
                web.get("/healthz", self.health),
                web.get("/api/v1/streams", self.streams),
                web.get("/api/v1/streams/{name:[^/]+}", self.stream),
                web.get("/api/v1/streams/{name:[^/]+}/ws", self.subscribe),
                web.get("/api/v1/receivers", self.receivers),
                web.get("/api/v1/receivers/{name:[^/]+}", self.receiver),
            ]
        )
        return application

    async def metrics(self, request: web.Request) -> web.Response:
        text = await asyncio.to_thread((await Snapshot.of(self._engine)).render)
        return web.Response(body=text, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    async def health(self, request: web.Request) -> web.Response:
        stuck = self._engine.stuck
        return web.json_response({"status": "failing" if stuck else "ok"}, status=503 if stuck else 200)

    async def streams(self, request: web.Request) -> web.Response:
        return web.json_response({"streams": [stream.report() for stream in self._engine.streams.values()]})

    async def stream(self, request: web.Request) -> web.Response:
        return web.json_response(_named(request, self._engine.streams).report())

    async def subscribe(self, request: web.Request) -> web.StreamResponse:
        return await live.serve(request, _named(request, self._engine.streams))

    async def receivers(self, request: web.Request) -> web.Response:
        reports = [{"name": name} | receiver.report() for name, receiver in self._engine.receivers.items()]
        return web.json_response({"receivers": reports})

    async def receiver(self, request: web.Request) -> web.Response:
        return web.json_response(
            {"name": request.match_info["name"]} | _named(request, self._engine.receivers).report()
        )
