"""Faults of a routed path that begin and end independently, so that they overlap."""

import signal

OURS = "udp dport 5001"


class Faults:
    def __init__(self, path, rng):
        """Before the traffic: a packet that comes while a qdisc is being attached is dropped uncounted."""
        self._path, self._rng, self._standing = path, rng, {}
        shapers = ((path.near, "eth0"), (path.router, "right"))
        for host, port in shapers:
            host.run(f"tc qdisc add dev {port} root tbf rate 100mbit burst 20000 limit 30000")
        self.kinds = [
            *((self._squeeze, *where) for where in shapers),
            (self._rule, OURS),
            (self._rule, f"{OURS} numgen random mod 10 lt 3"),
            (self._rule, OURS, "reject with icmpx admin-prohibited"),
            (self._move,),
        ]

    def may_freeze(self, *processes):
        self.kinds[2:2] = [(self._freeze, process) for process in processes]

    def toggle(self, kind):
        if kind in self._standing:
            next(self._standing.pop(kind))
        else:
            self._standing[kind] = fault = kind[0](*kind[1:])
            next(fault)

    def toggle_one(self):
        """More often an end than a beginning, so that the path is sometimes whole."""
        ending = self._standing and self._rng.random() < 0.6
        self.toggle(self._rng.choice(list(self._standing) if ending else self.kinds))

    def mend_all(self):
        for kind in list(self._standing):
            self.toggle(kind)

    def _squeeze(self, host, port):
        for rate in ("500kbit", "100mbit"):
            yield host.run(f"tc qdisc change dev {port} root tbf rate {rate} burst 20000 limit 30000")

    def _rule(self, *arguments):
        yield self._path.rule(*arguments)
        yield self._path.rule()

    def _freeze(self, process):
        yield process.freeze()
        yield process.popen.send_signal(signal.SIGCONT)

    def _move(self):
        yield self._path.near.run("ip route del 198.18.2.0/24")
        yield self._path.address(self._path.near, self._rng.choice([2, 3]))
