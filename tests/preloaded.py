"""Importing this loads what most commands need. Run as a program, it compiles one half of the kernels."""

import gc
import sys
from importlib import import_module

import numpy as np

import lrdstream
from lrdstream.cli import COMMANDS
from lrdstream.engine.preparation import prepare_batch
from lrdstream.models import REGISTRY
from lrdstream.traffic.settings import ReceiverSettings, StreamSettings


def load_sending():
    urls = ("udp://127.0.0.1:9", "http://127.0.0.1:9")
    prepare_batch({url: StreamSettings.parse({"to": url, "spacing": "random"}) for url in urls}, {})


def load_the_rest():
    urls = ("udp://127.0.0.1:9", "tcp://127.0.0.1:9")
    prepare_batch({}, {url: ReceiverSettings.parse({"listen": url}) for url in urls})
    for name in REGISTRY.keys() - {"onoff", "replay", "web", "robert-leboudec"}:
        lrdstream.model(name, seed=0).take(1)
    lrdstream.queue(np.arange(64) % 7)


if __name__ == "__main__":
    (load_sending, load_the_rest)[int(sys.argv[1])]()
else:
    load_sending()
    load_the_rest()
    for module in (*(f"cli.{name}" for name in COMMANDS), "daemon.service", "analysis.fitting"):
        import_module(f"lrdstream.{module}")
    gc.freeze()  # or each child would copy every page as it collects
