"""Starts `lrdstream` by forking a process that has it loaded, which saves a second each time.

The child runs the command line's own `main`, with its own environment, output and network namespace.
"""

import ctypes
import multiprocessing
import os
import subprocess
import sys

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["pytest", "tests.launcher", "tests.preloaded"])
_READ_AT_START = ("LD_", "NUMBA_", "PYTHON")
LRDSTREAM = [sys.executable, "-m", "lrdstream"]


def launch(command, out, err, env, fresh=False, **options):
    """Like `subprocess.Popen`, with output to two paths. `fresh` asks for a new interpreter."""
    command = list(map(str, command))
    namespace, rest = (command[3], command[4:]) if command[:3] == ["ip", "netns", "exec"] else (None, command)
    forkable = rest[:3] == LRDSTREAM and "fleet" not in rest and not options
    if forkable and not fresh and not any(key.startswith(_READ_AT_START) for key in env):
        return _Forked(rest[3:], namespace, out, err, os.environ | env)
    with open(out, "w") as stdout, open(err, "w") as stderr:
        return subprocess.Popen(command, stdout=stdout, stderr=stderr, env=os.environ | env, **options)


class _Forked:
    def __init__(self, *arguments):
        self._process = _FORKS.Process(target=_main, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("lrdstream", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def kill(self):
        self._process.kill()


def _main(arguments, namespace, out, err, env):
    from lrdstream.cli import main

    for descriptor, path in ((1, out), (2, err)):
        with open(path, "w") as file:
            os.dup2(file.fileno(), descriptor)
    if namespace:
        with open(f"/run/netns/{namespace}") as file:
            assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["lrdstream", *arguments]
    main()
