"""Sending and receiving, in calls that block. Ctrl-C stops what was being waited for."""

from concurrent.futures import Future
from typing import Generic, Self, TypeVar, Unpack

from lrdstream.engine.reports import StreamReport
from lrdstream.library.keys import AddressedKeys, ReceiverKeys, SendKeys
from lrdstream.library.session import ReceiveSession, Report, SendSession, Session
from lrdstream.net.reports import ReceiverReport

T = TypeVar("T")


class _Handle(Generic[Report]):
    def __init__(self, session: Session[Report]) -> None:
        self._session: Session[Report] = session
        session.begin()
        self._outcome(session.started)

    def report(self) -> Report:
        """The figures so far or, after the end, the summary."""
        return self._session.report().result()

    def wait(self, timeout: float | None = None) -> Report:
        """For its `duration` or `count` to end it. After a TimeoutError it is still running."""
        self._outcome(self._session.ended, timeout)
        return self.stop()

    def stop(self) -> Report:
        """End it now, and give the summary."""
        self._session.close()
        return self._session.ended.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._session.close()

    def _outcome(self, future: Future[T], timeout: float | None = None) -> T:
        try:
            return future.result(timeout)
        except TimeoutError:
            raise
        except BaseException:
            self._session.close()
            raise


class Sending(_Handle[StreamReport]):
    """A stream under way."""

    _session: SendSession

    def change(self, **keys: Unpack[AddressedKeys]) -> StreamReport:
        """None puts a key back to its default. After an InputError, the stream goes on as it was."""
        return self._session.change(keys).result()

    def pause(self) -> StreamReport:
        return self.change(paused=True)

    def resume(self) -> StreamReport:
        return self.change(paused=None)


class Receiving(_Handle[ReceiverReport]):
    """A receiver that is listening."""

    _session: ReceiveSession

    @property
    def url(self) -> str:
        """With the port that it got."""
        return self._session.url


def start(to: str, **keys: Unpack[SendKeys]) -> Sending:
    """Begin a stream, which runs until its end, `stop`, or the end of a `with` block."""
    return Sending(SendSession(to, keys))


def send(to: str, **keys: Unpack[SendKeys]) -> StreamReport:
    """Send a stream to its end, and give the summary."""
    with start(to, **keys) as stream:
        return stream.wait()


def receive(listen: str, **keys: Unpack[ReceiverKeys]) -> Receiving:
    """Listen until `stop`, the end of a `with` block, or a `duration`. Port 0 is any free one."""
    return Receiving(ReceiveSession(listen, keys))
