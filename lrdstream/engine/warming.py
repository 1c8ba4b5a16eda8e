"""Every kernel that a stream or a receiver can need, run once on nothing. No socket is opened to a peer."""

from lrdstream.engine.preparation import prepare_batch
from lrdstream.models import REGISTRY
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings
from lrdstream.traffic.transports import TRANSPORTS


def compile_all() -> None:
    urls = {scheme: f"{scheme}://127.0.0.1:9" for scheme, each in TRANSPORTS.items() if not each.tls}
    streams: dict[str, dict[str, object]] = {
        scheme: {"to": url, "spacing": "random"} for scheme, url in urls.items()
    }
    streams |= {name: {"model": name} for name in REGISTRY if name != "replay"}
    streams["counts"] = {"to": urls["udp"], "emit": "counts"}
    listening = {scheme: url for scheme, url in urls.items() if not TRANSPORTS[scheme].requests}
    prepare_batch(
        {name: StreamSettings.parse(keys) for name, keys in streams.items()},
        {name: ReceiverSettings.parse({"listen": url}) for name, url in listening.items()},
    )
