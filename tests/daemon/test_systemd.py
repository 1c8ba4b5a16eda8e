"""The unit as shipped, under a real systemd that is process 1 of namespaces of its own.

It has no network but loopback, knows only the journal's units and ours, and writes to no real folder.
"""

import contextlib
import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import ROOT, Process, require, unavailable, until

BOOT = """
mount --bind {python} root/python; mount --bind {packages} root/packages; mount --bind {source} root/source
mount -t tmpfs none layers; mkdir layers/upper layers/work
mount -t overlay -o lowerdir=/etc,upperdir=layers/upper,workdir=layers/work none /etc
mkdir -p /etc/lrdstream; mount --bind config /etc/lrdstream
mount -t tmpfs -o mode=755 none /run; mkdir /run/stage; mount --rbind root /run/stage
for folder in /var /tmp; do mount -t tmpfs -o mode=755 none $folder; done
mount --rbind /run/stage /opt
mkdir -m 1777 /var/tmp
mount -t cgroup2 none /sys/fs/cgroup
mount --bind -o ro /proc/sys /proc/sys; mount -o remount,bind,ro /sys
mount --bind /dev/null /dev/console || true
mount --make-rshared /  # within this namespace alone; credentials are passed as mounts
exec env -i container=test SYSTEMD_UNIT_PATH=/opt/units /lib/systemd/systemd --unit=sysinit.target
"""
# Stands in for /opt/lrdstream/bin/lrdstream, with this interpreter where the unit's user can see it.
COMMAND = """#!/bin/sh
export PYTHONHOME=/opt/python LD_LIBRARY_PATH=/opt/python/lib PYTHONPATH=/opt/source:/opt/packages
exec /opt/python/bin/python{version} -m lrdstream "$@"
"""
JOURNAL = ("systemd-journald.service", "systemd-journald.socket")
GOOD = "[http]\ntls_cert = 'cert.pem'\n[streams.kept]\nmodel = 'constant'\nsize = 'imix'\nwire = 'mgen'\n"


@contextlib.contextmanager
def own_cgroup():
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    try:
        group = Path(next(mount[1] for mount in mounts if mount[2] == "cgroup2"), f"lrdtest{os.getpid()}")
        group.mkdir()
    except (StopIteration, OSError):
        unavailable("needs a cgroup of its own")
    try:
        yield group
    finally:
        until(lambda: "populated 0" in (group / "cgroup.events").read_text())
        for folder, _, _ in os.walk(group, topdown=False):
            os.rmdir(folder)


@pytest.fixture
def machine(tmp_path):
    """Runs a shell command beside that systemd."""
    require("systemctl", "unshare", "nsenter", "openssl", root=True)
    for folder in ("python", "packages", "source", "units", "lrdstream/bin", "../config", "../layers"):
        (tmp_path / "root" / folder).mkdir(parents=True)
    units, command = tmp_path / "root/units", tmp_path / "root/lrdstream/bin/lrdstream"
    command.write_text(COMMAND.format(version=sysconfig.get_python_version()))
    command.chmod(0o755)
    for name in JOURNAL:
        (units / name).write_text(Path("/lib/systemd/system", name).read_text())
    (units / "sysinit.target").write_text(f"[Unit]\nWants={' '.join(JOURNAL)}\n")
    unit = (ROOT / "systemd/lrdstream.service").read_text()
    (units / "lrdstream.service").write_text(
        unit.replace("#LoadCredential=tls_key", "LoadCredential=tls_key")
    )
    boot = BOOT.format(python=sys.base_prefix, packages=sysconfig.get_path("purelib"), source=ROOT)
    apart = "unshare --pid --mount --net --ipc --uts --cgroup --mount-proc --kill-child"
    with own_cgroup() as group:
        enter = f'echo $$ >{group}/cgroup.procs; exec {apart} sh -ec "$0"'
        with Process("sh", "-ec", enter, boot, cwd=tmp_path) as outer:
            children = Path(f"/proc/{outer.popen.pid}/task/{outer.popen.pid}/children")

            def run(script):
                assert outer.popen.poll() is None, outer.stderr
                (pid,) = until(lambda: children.read_text().split())
                inside = ["nsenter", "--target", pid, "--all", "sh", "-c", script]
                return subprocess.run(inside, capture_output=True, text=True)

            first = until(lambda: children.read_text().split())[0]
            until(lambda: Path(f"/proc/{first}/comm").read_text() == "systemd\n")
            until(lambda: run("systemctl is-active systemd-journald").stdout == "active\n")
            yield run


def test_the_unit_starts_reloads_and_logs_as_the_manual_says(machine, tmp_path):
    def state(*keys):
        return [machine(f"systemctl show --value -p {key} lrdstream").stdout.strip() for key in keys]

    def logged(priority):
        return machine(f"journalctl -t lrdstream -o cat -p {priority}").stdout

    config = tmp_path / "config/lrdstream.toml"
    machine(
        "cd /etc/lrdstream && openssl req -x509 -newkey ed25519 -nodes -keyout tls_key -out cert.pem"
        " -subj /CN=t && chmod 600 tls_key"
    )
    config.write_text("[streams.bad]\nhurst = 3")
    assert machine("systemctl start lrdstream").returncode
    assert state("ExecMainStatus", "SubState") == ["2", "failed"], logged("info")  # and not auto-restart
    until(lambda: "streams.bad.hurst = 3" in logged("err"))

    config.write_text(GOOD)
    assert machine("systemctl start lrdstream").returncode == 0, logged("info")
    until(lambda: "open https" in logged("info"))
    assert "IMIX size is raised" in logged("warning") and "open https" not in logged("warning")
    running = state("MainPID", "ActiveState")

    config.write_text(GOOD + "raet = 1")
    assert machine("systemctl reload lrdstream").returncode
    until(lambda: "did you mean rate" in logged("err"))
    assert "Reload refused" in state("StatusText")[0] and state("MainPID", "ActiveState") == running

    config.write_text(GOOD + "[streams.new]\nmodel = 'constant'")
    assert machine("systemctl reload lrdstream").returncode == 0, logged("info")
    until(lambda: "added new" in logged("info"))
    assert machine("systemctl stop lrdstream").returncode == 0 and state("Result") == ["success"]
