"""Streams that receivers send back to clients which have asked, and have proved their address."""

import asyncio
import hmac
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from lrdstream.budget import Budget, OverBudgetError, giving_way
from lrdstream.engine.background import in_background
from lrdstream.engine.limits import LimitSettings, StreamLimits, over_budget
from lrdstream.engine.preparation import Prepared, prepare
from lrdstream.engine.runs.packets import PacketRun
from lrdstream.engine.stream import Stream
from lrdstream.engine.throttle import ThrottledLog, log
from lrdstream.engine.token import TOKEN_VARIABLE, find_token
from lrdstream.errors import InputError, RefusedError
from lrdstream.net import clock
from lrdstream.net.calls import SILENCE, Call, Caller, signed
from lrdstream.net.receiving.receiver import Receiver
from lrdstream.net.sending.pacer import Pacers
from lrdstream.net.transfers import Header
from lrdstream.traffic.address import HostPort
from lrdstream.traffic.settings import LOCAL_KEYS, ReceiverSettings, StreamSettings

COOKIE_SECONDS = 30  # one is good for this long, and at most twice as long
DOWNLOAD_CREDIT = 10.0  # seconds at the highest rate
MOST_REMEMBERED = 4096
TICK = 100 * clock.MILLISECOND


class Server:
    def __init__(self, pacers: Pacers, others: Callable[[], Mapping[str, StreamSettings]]) -> None:
        self.limits = StreamLimits(LimitSettings.parse({}), {})
        self.token: Callable[[], str | None] = lambda: find_token(None)
        self.asked: dict[str, StreamSettings] = {}  # those being planned or sent
        self._pacers, self._others = pacers, others
        self._secret, self._planning = secrets.token_hex(), asyncio.Lock()
        self._tasks: set[asyncio.Task[None]] = set()
        self._verdicts: dict[str, Call] = {}  # by cookie, each of which gets one stream
        self._paid_until = 0.0
        self._log = ThrottledLog("serving")

    def check(self, receiver_needs_token: bool) -> None:
        if receiver_needs_token and not self.token():
            raise InputError(f"require_token = true: there is no token; set {TOKEN_VARIABLE}")

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def answer(self, receiver: Receiver, call: Call, client: HostPort, length: int) -> None:
        if call.call != "ask":
            return
        age = int(time.monotonic() // COOKIE_SECONDS)
        cookies = [
            signed(self._secret, f"{receiver.url} {client} {call.number} {at}") for at in (age, age - 1)
        ]
        if not receiver.settings.serve:
            answer = Call(
                call="refused", number=call.number, why="that receiver does not serve; give it --serve"
            )
        elif not any(hmac.compare_digest(call.cookie.encode(), each.encode()) for each in cookies):
            answer = Call(call="prove", number=call.number, cookie=cookies[0])
        else:
            answer = self._verdicts.get(call.cookie) or self._admit(receiver, call, client)
        if len(text := answer.to_text()) < length or answer is self._verdicts.get(call.cookie):
            receiver.reply(client, text)

    def refuse_download(self, settings: ReceiverSettings, header: Header) -> str | None:
        """A transfer goes as fast as it can, so the limit on rate is kept over some seconds."""
        token, now = self.token() if settings.require_token else None, time.monotonic()
        if not settings.serve:
            return "that receiver does not serve; give it --serve"
        if settings.require_token and not (
            token and hmac.compare_digest(header.proof.hex(), signed(token, header.challenge))
        ):
            return f"that receiver needs its token, in {TOKEN_VARIABLE}"
        paid_until = max(self._paid_until, now) + header.size / self.limits.settings.max_rate.value
        if paid_until > now + DOWNLOAD_CREDIT:
            return f"it would pass max_rate, {self.limits.settings.max_rate}"
        self._paid_until = paid_until
        return None

    def _admit(self, receiver: Receiver, call: Call, client: HostPort) -> Call:
        name, verdict = f"{client}/{call.number:x}", Call(call="wait", number=call.number)
        try:
            settings = self._settings(receiver, call, client)
            self.limits.check_stream(name, settings, self._others())
        except InputError as error:
            verdict = self._refusal(call, client, error)
        else:
            self.asked[name] = settings
            self._tasks.add(task := asyncio.create_task(self._serve(receiver, call, client, name)))
            task.add_done_callback(self._tasks.discard)
        self._verdicts[call.cookie] = verdict
        if len(self._verdicts) > MOST_REMEMBERED:
            del self._verdicts[next(iter(self._verdicts))]
        return verdict

    def _refusal(self, call: Call, client: HostPort, error: Exception) -> Call:
        self._log.warn(f"{client} was refused: {str(error)!r}")
        return Call(call="refused", number=call.number, why=str(error)[:400])

    def _settings(self, receiver: Receiver, call: Call, client: HostPort) -> StreamSettings:
        token = self.token() if receiver.settings.require_token else None
        proved = token and hmac.compare_digest(call.proof.encode(), signed(token, call.cookie).encode())
        if receiver.settings.require_token and not proved:
            raise RefusedError(f"that receiver needs its token, in {TOKEN_VARIABLE}")
        for key in call.settings.keys() & LOCAL_KEYS:
            raise RefusedError(f"{key}: a client cannot set this key")
        return StreamSettings.parse(call.settings | {"to": f"{receiver.url.scheme}://{client}"})

    async def _serve(self, receiver: Receiver, call: Call, client: HostPort, name: str) -> None:
        receiver.serving += 1
        try:
            prepared = await self._plan(self.asked[name])
            await self._send(receiver, name, prepared, await receiver.hand_over(client, call.number))
        except (InputError, OSError) as error:
            self._verdicts[call.cookie] = self._refusal(call, client, error)
        finally:
            receiver.serving -= 1
            del self.asked[name]

    async def _plan(self, settings: StreamSettings) -> Prepared:
        budget = Budget(self.limits.settings.max_planning)

        def plan() -> Prepared:
            with budget, giving_way():
                StreamLimits.check_prepared(self.limits, prepared := prepare(settings), None)
                return prepared

        try:
            async with self._planning:
                return await in_background(plan)
        except OverBudgetError:
            raise over_budget(budget) from None
        finally:
            budget.cancel()

    async def _send(self, receiver: Receiver, name: str, prepared: Prepared, caller: Caller) -> None:
        plan = prepared.plan
        plan.settings = plan.settings.model_copy(
            update={"bind": caller.local, "device": receiver.settings.device}
        )
        stream = Stream(name, prepared := replace(prepared, to=caller), self._pacers)
        try:
            run = await stream.open(prepared)
            assert isinstance(run, PacketRun)
            (sender,) = run.senders

            def status(state: str = "done") -> str:
                far, totals = sender.far_end, stream.totals
                stamp = far.alive_stamp + clock.now() - far.alive_at if far.alive_at else 0
                figures = {
                    "flow": sender.flow_number,
                    "packets": sender.outbox.sent,
                    "unsent": totals.due - totals.packets,
                }
                return Call.model_construct(
                    None, call=state, number=caller.number, stamp=stamp, **figures
                ).to_text()

            sender.last_word = status
            await run.ready()
            await stream.follow(prepared, run)
            log.info("serving %s", name)
            while stream.state not in ("finished", "failed") and not (
                receiver.closed or sender.far_end.said_bye
            ):
                if clock.now() - sender.far_end.heard > SILENCE * clock.SECOND:
                    sender.patience = 0
                    break
                stream.service(clock.now(), TICK)
                sender.tell(status("sending"))
                await asyncio.sleep(TICK / clock.SECOND)
        finally:
            await asyncio.shield(stream.stop())
            caller.hang_up()
            log.info("served %s: %d packets", name, stream.totals.packets)
