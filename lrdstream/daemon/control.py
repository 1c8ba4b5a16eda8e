"""Changes to a running daemon, from its API or from its file. One at a time, each whole or not at all."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any

from lrdstream.daemon.access import Access, RefusedError
from lrdstream.daemon.background import in_background
from lrdstream.daemon.config import Config, check_name
from lrdstream.daemon.engine import Engine
from lrdstream.daemon.limits import Limits
from lrdstream.daemon.throttle import log
from lrdstream.errors import InputError, suggest
from lrdstream.net.sockets import Endpoint
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings


class NotFoundError(RefusedError):
    status = 404


def named(things: Mapping[str, Any], name: str) -> Any:
    if name not in things:
        raise NotFoundError(
            f"nothing is named {name!r}; {suggest(name, list(things)[:20]) if things else 'none exist'}"
        )
    return things[name]


def merged(old: Mapping[str, Any], patch: Mapping[str, Any]) -> dict[str, Any]:
    """A JSON merge patch: null removes a key, and `params` is merged too unless the model changes."""
    keys = dict(old)
    if "model" in patch and patch["model"] != old.get("model", StreamSettings.model_fields["model"].default):
        keys.pop("params", None)
    inner = patch.get("params")
    keys |= {**patch, "params": merged(keys.get("params", {}), inner)} if isinstance(inner, dict) else patch
    return {key: value for key, value in keys.items() if value is not None}


class Controller:
    def __init__(
        self, engine: Engine, config: Config, load: Callable[[], Config] | None, at: Endpoint
    ) -> None:
        """`load` reads the config file again, if there is one."""
        self.engine, self.config = engine, config
        self.access = Access(config.http, at)
        self.reload_error: str | None = None
        self._load, self._at = load, at
        self._lock = asyncio.Lock()

    async def start(self) -> None:
        await self._follow(self.config)

    async def reload(self) -> dict[str, list[str]]:
        """Make the file's streams and receivers as it says. Those made through the API stay."""
        async with self._lock:
            try:
                if self._load is None:
                    raise InputError("this daemon was started without a config file")
                config = await in_background(self._load)
                access = Access(config.http, self._at)
                before = self.config
                changes = await self._follow(config)
            except InputError as error:
                self.reload_error = str(error)
                log.error("reload refused, and nothing was changed: %s", error)
                raise
            self.access, self.reload_error = access, None
            for key in before.differs_until_restart(config):
                log.warning("%s has changed, which takes effect at the next start", key)
            log.info(
                "reloaded: %s",
                "; ".join(f"{k} {', '.join(v)}" for k, v in changes.items() if v) or "no change",
            )
            return changes

    async def _follow(self, config: Config) -> dict[str, list[str]]:
        engine, running = self.engine, self.running()
        streams = {
            name: each for name, each in config.streams.items() if not each.same_as(running.streams.get(name))
        }
        receivers = {
            name: each
            for name, each in config.receivers.items()
            if not each.same_as(running.receivers.get(name))
        }
        gone = (
            self.config.streams.keys() - config.streams.keys(),
            self.config.receivers.keys() - config.receivers.keys(),
        )
        await engine.apply(await engine.prepare(streams, receivers), *gone)
        self.config = config
        destinations = [to for name in config.streams if (to := engine.streams[name].prepared.to)]
        self._limits = Limits(config, destinations, [engine.receivers[name].at for name in config.receivers])
        known = {*running.streams, *running.receivers}
        return {
            "added": [name for name in (*streams, *receivers) if name not in known],
            "changed": [name for name in (*streams, *receivers) if name in known],
            "removed": sorted({*gone[0], *gone[1]}),
        }

    def running(self) -> Config:
        streams = {name: stream.settings for name, stream in self.engine.streams.items()}
        receivers = {name: receiver.settings for name, receiver in self.engine.receivers.items()}
        return self.config.model_copy(update={"streams": streams, "receivers": receivers})

    async def set_stream(self, name: str, keys: Mapping[str, Any], patch: bool) -> None:
        async with self._lock:
            engine, old = self.engine, self.engine.streams.get(check_name(name))
            settings = StreamSettings.parse(
                merged(named(engine.streams, name).settings.given() if patch else {}, keys)
            )
            if old and old.state == "finished" and patch and keys.keys() == {"paused"}:
                raise InputError(f"{name} has finished; PUT its settings to start it again")
            if old and old.state != "finished" and settings.same_as(old.settings):
                return
            self._limits.check_stream(name, settings, engine)
            batch = await engine.prepare({name: settings}, {}, named=False)
            await in_background(
                lambda: self._limits.check_prepared(batch.streams[name], old.prepared if old else None)
            )
            await engine.apply(batch)

    async def set_receiver(self, name: str, keys: Mapping[str, Any], patch: bool) -> None:
        async with self._lock:
            engine, name = self.engine, check_name(name)
            settings = ReceiverSettings.parse(
                merged(named(engine.receivers, name).settings.given() if patch else {}, keys)
            )
            if name in engine.receivers and engine.receivers[name].adopt(settings):
                return
            batch = await engine.prepare({}, {name: settings}, named=False)
            self._limits.check_receiver(name, *batch.receivers[name], engine)
            await engine.apply(batch)

    async def delete(self, kind: str, name: str) -> None:
        async with self._lock:
            named(getattr(self.engine, kind), name)
            nothing = await self.engine.prepare({}, {})
            await self.engine.apply(nothing, *(([name], []) if kind == "streams" else ([], [name])))
