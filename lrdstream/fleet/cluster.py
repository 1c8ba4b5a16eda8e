"""The Dask side: a client of a given scheduler, or of a cluster of our own on loopback."""

import asyncio
import contextlib
import logging
import secrets
import signal
from collections.abc import AsyncIterator, Sequence
from typing import Any

import dask.config
from distributed import Client, Nanny, Scheduler, Security, SpecCluster

from lrdstream.errors import InputError, RunError, suggest
from lrdstream.fleet import agent

_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_ROLL_CALL = 0.5  # how often a call that is still unanswered asks whether its worker is there


class Unreachable(RunError):
    """A host or the scheduler is out of reach, through no fault in the settings."""


class Cluster:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.addresses: dict[str, str] = {}  # by worker name

    async def wait_for(self, names: Sequence[str], patience: float) -> None:
        """Until these workers, or any one if none is named, have joined."""
        deadline = asyncio.get_running_loop().time() + patience
        while True:
            workers = (await self._client.scheduler.identity(n_workers=-1))["workers"]
            self.addresses = {str(worker["name"]): address for address, worker in workers.items()}
            absent = [name for name in names if name not in self.addresses]
            if self.addresses and not absent:
                return
            if asyncio.get_running_loop().time() > deadline:
                known = (
                    suggest(absent[0], sorted(self.addresses)[:20]) if self.addresses else "none has joined"
                )
                raise InputError(
                    f"hosts = {', '.join(absent[:20]) or 'any'}: no such worker after {patience:g} s; "
                    f"{known}. Start one with: dask worker SCHEDULER --name NAME"
                )
            await asyncio.sleep(0.2)

    async def call(self, host: str, *arguments: Any) -> Any:
        address = self.addresses[host]
        answer = asyncio.ensure_future(self._client.run(agent.call, *arguments, workers=[address]))
        try:
            # The scheduler goes on dialling a worker that it knows to be dead.
            while not (await asyncio.wait([answer], timeout=_ROLL_CALL))[0]:
                if not await self._client.scheduler.ncores(workers=[address]) and not answer.done():
                    raise Unreachable("its worker has left the cluster")
            return answer.result()[address]
        except ImportError:
            raise InputError("lrdstream is not installed in this worker's environment") from None
        except Exception as error:
            if self._client.status != "running":
                raise Unreachable("the scheduler does not answer") from None
            if isinstance(error, OSError | KeyError):
                raise Unreachable(f"its worker does not answer ({type(error).__name__})") from None
            raise
        finally:
            answer.cancel()


@contextlib.asynccontextmanager
async def connected(
    scheduler: str | None, names: Sequence[str], tls: dict[str, str], patience: float
) -> AsyncIterator[Cluster]:
    """`tls` holds keyword arguments of Dask's Security."""
    for name in ("distributed", "distributed.client"):  # a lost worker or scheduler is reported once, by us
        logging.getLogger(name).setLevel(logging.CRITICAL)
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.scheduler.idle-timeout": None}))  # for our own
        target: Any = scheduler or await stack.enter_async_context(_local(names or ["local"]))
        security = Security(require_encryption=True, **tls) if tls else None
        try:
            client = Client(
                target, asynchronous=True, security=security, timeout=patience, set_as_default=False
            )
            await stack.enter_async_context(client)
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            kind = Unreachable if isinstance(error, OSError) else InputError
            raise kind(f"scheduler = {scheduler}: cannot be reached ({error})") from None
        if scheduler:
            stack.callback(asyncio.create_task(_count_as_work(client)).cancel)
        cluster = Cluster(client)
        try:
            await cluster.wait_for(names, patience)
        except OSError as error:
            raise Unreachable(f"scheduler = {scheduler}: went away ({error})") from None
        if not scheduler:  # Ctrl-C reaches the whole process group, and the workers have yet to report
            await client.run(_ignore_interrupts)
        yield cluster


async def _count_as_work(client: Client) -> None:
    """Keep a task waiting, since a scheduler's idle timeout heeds tasks and not `Client.run`.

    It needs a resource that no worker has, so it takes no thread and outlives any host. The
    scheduler forgets it when this client's connection closes.
    """
    while client.status == "running":
        key = f"lrdstream-run-{secrets.token_hex(8)}"
        with contextlib.suppress(Exception):  # a scheduler's no-workers-timeout fails it
            await client.submit(int, key=key, resources={"lrdstream-placeholder": 1})
        await asyncio.sleep(0.1)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _local(names: Sequence[str]) -> SpecCluster:
    options = {**_LOOPBACK, "nthreads": 1, "memory_limit": 0, "silence_logs": logging.CRITICAL}
    return SpecCluster(
        scheduler={"cls": Scheduler, "options": {**_LOOPBACK, "port": 0}},
        workers={name: {"cls": Nanny, "options": options} for name in names},
        asynchronous=True,
    )
