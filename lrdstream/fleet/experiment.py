"""The controller: gets every host ready, starts them at one time, and follows them to the end."""

import asyncio
import contextlib
import math
import secrets
import time
from dataclasses import dataclass, field
from typing import Any

from lrdstream.daemon.config import Config
from lrdstream.daemon.throttle import log
from lrdstream.errors import InputError, located
from lrdstream.fleet.cluster import Cluster
from lrdstream.fleet.split import divide
from lrdstream.fleet.total import Total

POLL_EVERY = 1.0
CLOCK_PROBES = 5
START_MARGIN = 2.0  # for every host to open its sockets
MARGIN_A_HOST = 0.01
IN_FLIGHT = 0.4  # receivers outlast senders by this much


@dataclass
class Host:
    name: str
    offset: float = 0.0  # its clock less ours
    uncertainty: float = math.inf
    lost: str | None = None  # why
    latest: dict[str, Any] = field(
        default_factory=lambda: {"streams": [], "receivers": [], "metrics": ([], [], [])}
    )

    @property
    def sending(self) -> bool:
        return not self.lost and any(stream["state"] != "finished" for stream in self.latest["streams"])


class Experiment:
    def __init__(self, config: Config, cluster: Cluster, lease: float) -> None:
        self._config, self._cluster, self._lease = config, cluster, lease
        self._run = secrets.token_hex(8)
        self._division = divide(config, min(cluster.addresses))
        self.hosts = {name: Host(name) for name in self._division.configs}
        self.start_time: float | None = None
        self._totals: dict[str, Total] = {}
        self._followers: list[asyncio.Task[None]] = []
        self._ending = asyncio.Event()

    @property
    def over(self) -> bool:
        hosts = self.hosts.values()
        return all(host.lost for host in hosts) or (
            bool(self._totals) and not any(host.sending for host in hosts)
        )

    async def start(self) -> None:
        """If any host refuses its part, `finish` is still to be called, and nothing is sent."""
        hosts, configs = list(self.hosts.values()), self._division.configs
        ready = await _all(*(self._call(host, "prepare", configs[host.name].given()) for host in hosts))
        for name, settings in self._config.streams.items():
            octaves = {
                host.name: tuple(each["octaves"][name])
                for host, each in zip(hosts, ready, strict=True)
                if name in each["octaves"]
            }
            self._totals[name] = Total(settings, self._division.seeds[name], octaves)
        for first in range(0, len(hosts), 8):  # a few at a time, or queueing would blur the readings
            await _all(*map(self._read_clock, hosts[first : first + 8]))
        moment = round(time.time() + START_MARGIN + MARGIN_A_HOST * len(hosts), 1)
        await _all(*(self._begin(host, moment) for host in hosts))
        self.start_time = moment

    async def _read_clock(self, host: Host) -> None:
        for _ in range(CLOCK_PROBES):
            asked = time.time()
            theirs = await self._call(host, "clock")
            half = (time.time() - asked) / 2
            if half < host.uncertainty:
                host.offset, host.uncertainty = theirs - asked - half, half

    async def _begin(self, host: Host, moment: float) -> None:
        # A clock that agrees with ours as far as we can tell is probably set better than we could.
        correction = host.offset if abs(host.offset) > host.uncertainty else 0.0
        spare = (await self._call(host, "begin", moment + correction, self._lease))["spare_seconds"]
        if spare < 0 and self._division.configs[host.name].streams:
            log.warning("host %s started %.2f s late", host.name, -spare)
        self._take(host, await self._call(host, "poll"))
        self._followers.append(asyncio.create_task(self._follow(host)))

    async def _follow(self, host: Host) -> None:
        while not host.lost:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._ending.wait(), min(POLL_EVERY, self._lease / 4))
                return
            await self._ask(host, "poll", self._lease)

    async def _ask(self, host: Host, method: str, patience: float) -> None:
        """A host that does not answer is lost, and the others go on."""
        try:
            async with asyncio.timeout(patience):
                answer = await self._call(host, method)
        except (InputError, TimeoutError) as error:
            host.lost = str(error).removeprefix(f"host {host.name}: ") or f"no answer within {patience:g} s"
            log.warning("host %s is lost: %s", host.name, host.lost)
            for total in self._totals.values():
                total.stop_waiting_for(host.name)
        else:
            if answer:
                self._take(host, answer)

    async def _call(self, host: Host, method: str, *arguments: Any) -> Any:
        with located(f"host {host.name}: "):
            try:
                answer = await self._cluster.call(host.name, self._run, method, *arguments)
            except (OSError, KeyError) as error:
                raise InputError(f"its worker does not answer ({type(error).__name__})") from None
            if isinstance(answer, dict) and "error" in answer:
                raise InputError(answer["error"])
        return answer

    def _take(self, host: Host, answer: dict[str, Any]) -> None:
        host.latest = answer
        for name, (first_slot, packets) in answer.pop("counts").items():
            self._totals[name].add(host.name, first_slot, packets)
        for stream in answer["streams"]:
            if stream["state"] == "finished":
                self._totals[stream["name"]].stop_waiting_for(host.name)

    async def finish(self) -> None:
        """Senders first, then receivers."""
        self._ending.set()
        for method in ("stop_sending", "finish"):
            await asyncio.gather(
                *(self._ask(host, method, self._lease) for host in self.hosts.values() if not host.lost)
            )
            if method == "stop_sending":
                await asyncio.gather(asyncio.sleep(IN_FLIGHT), *self._followers)

    def report(self) -> dict[str, Any]:
        hosts, streams = self.hosts.values(), []
        for name, total in self._totals.items():
            shares = [
                (host, each) for host in hosts for each in host.latest["streams"] if each["name"] == name
            ]
            if shares:
                streams.append(
                    total.report(
                        [each for _, each in shares], [each for host, each in shares if not host.lost]
                    )
                )
        flows = [flow for host in hosts for each in host.latest["receivers"] for flow in each["flows"]]
        return {
            "start_time": self.start_time,
            "streams": streams,
            "received": {
                key: sum(flow[key] or 0 for flow in flows)
                for key in ("packets", "bytes", "lost", "overflowed")
            },
            "hosts": [
                {
                    "name": host.name,
                    "up": not host.lost,
                    "lost_because": host.lost,
                    "clock_offset_seconds": host.offset,
                    "clock_uncertainty_seconds": host.uncertainty,
                    "streams": host.latest["streams"],
                    "receivers": host.latest["receivers"],
                }
                for host in hosts
            ],
        }


async def _all(*calls: Any) -> list[Any]:
    """Let every call end before the first error is raised, so that none is left to act later."""
    answers = await asyncio.gather(*calls, return_exceptions=True)
    for answer in answers:
        if isinstance(answer, BaseException):
            raise answer
    return answers
