"""Says on stderr when an event loop compiles, loads compiled code or imports a heavy library.

Give it to a worker's --preload, or run it in place of `lrdstream`.
"""

import asyncio
import contextlib
import sys

from numba.core import event

import lrdstream.cli
import lrdstream.fleet.agent


def tell(what):
    with contextlib.suppress(RuntimeError):
        asyncio.get_running_loop()
        print(f"on the loop: {what}", file=sys.stderr, flush=True)


class Compiler(event.Listener):
    def on_start(self, _):
        tell("numba")

    def on_end(self, _):
        pass


def audit(name, arguments):
    if name == "import" and arguments[0].partition(".")[0] in ("numba", "scipy"):
        tell(arguments[0])


event.register("numba:compiler_lock", Compiler())
sys.addaudithook(audit)

if __name__ == "__main__":
    lrdstream.cli.main()
