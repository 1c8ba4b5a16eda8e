"""Hosts in network namespaces of the test's own, on one bridge. None has a default route."""

import contextlib
import os
import subprocess

from tests.support import require


class Host:
    def __init__(self, namespace, number):
        self.namespace = namespace
        self.prefix = ["ip", "netns", "exec", namespace]
        self.ip, self.ip6, self.link_local = f"198.18.0.{number}", f"fd18::{number}", f"fe80::{number}"

    def run(self, command):
        return subprocess.run(
            [*self.prefix, "sh", "-ec", command], check=True, capture_output=True, text=True
        ).stdout


@contextlib.contextmanager
def hosts(count):
    require("ip", root=True)
    switch, *made = every = [Host(f"lrdtest{os.getpid()}-{number}", number) for number in range(count + 1)]
    try:
        for host in every:
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
        switch.run("ip link add br0 type bridge mcast_snooping 0; ip link set br0 up")
        for number, host in enumerate(made, 1):
            switch.run(
                f"ip link add port{number} type veth peer name eth0 netns {host.namespace};"
                f"ip link set port{number} master br0 up"
            )
            host.run(
                f"ip link set lo up; ip link set eth0 addrgenmode none; ip addr add {host.ip}/24 dev eth0;"
                f"ip addr add {host.ip6}/64 dev eth0 nodad; ip addr add {host.link_local}/64 dev eth0 nodad;"
                "ip link set eth0 up"
            )
        yield switch, *made
    finally:
        for host in every:
            subprocess.run(["ip", "netns", "del", host.namespace], check=False)
