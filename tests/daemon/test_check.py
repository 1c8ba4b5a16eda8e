"""`check` and `run` agree on a config, and name the cause."""

import subprocess
from pathlib import Path

import pytest

from tests.support import UNPRIVILEGED, UdpSink, cli, cli_json, require

TWO = "[receivers.a]\nlisten = 'udp://127.0.0.1:9'\n[receivers.b]\nlisten = 'udp://127.0.0.1:9'"


def both(tmp_path, text, check, prefix=()):
    """What `check` and `run` say."""
    http = "" if "[http]" in text else "[http]\nlisten = '127.0.0.1:0'\n"
    (tmp_path / "c.toml").write_text(http + text)
    checked = cli("check", tmp_path / "c.toml", check=check, prefix=prefix)
    return checked.stdout + checked.stderr, cli("run", tmp_path / "c.toml", check=2, prefix=prefix).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[http]\nlisten = '0.0.0.0:0'", "needs a token"),
        ("[http]\ntoken_file = 'absent'", "absent: cannot be read"),
        ("[http]\ntls_cert = 'c.toml'", "holds no certificate"),
        (
            "".join(f"[streams.{n}]\nto = 'tcp://127.0.0.1:9'\nbind = 4000\n" for n in "ab"),
            "streams.a connects from",
        ),
        (TWO, "receivers.a has that port"),
        ("[http]\n[receivers.a]\nlisten = 'ws://127.0.0.1:9753'", "http.listen has that port"),
        ("[streams.a]\nto = 'tcp://127.0.0.1:9'\nbind = '::1'", "must be an IPv4 address"),
    ],
)
def test_what_no_host_could_run_is_an_error_in_both(tmp_path, text, message):
    assert all(message in said for said in both(tmp_path, text, check=2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pacer]\ncpus = [4000]", "pacer.cpus = 4000"),
        ("[streams.a]\nto = 'udp://127.0.0.1:9'\ndevice = 'absent0'", "streams.a.device = absent0"),
        ("[streams.a]\nto = 'ws://127.0.0.1:9'\ncongestion = 'absent'", "streams.a.congestion = absent"),
        ("[streams.a]\nto = 'udp://127.0.0.1:9'\nbind = '127.0.0.1:{port}'", "the port is in use"),
        ("[receivers.a]\nlisten = 'udp://127.0.0.1:{port}'", "the port is in use"),
    ],
)
def test_what_this_host_cannot_do_is_a_warning_in_check(tmp_path, text, message):
    with UdpSink() as sink:
        assert all(message in said for said in both(tmp_path, text.format(port=sink.port), check=0))
        (warning,) = cli_json("check", tmp_path / "c.toml")["warnings"]
    assert message in warning and not sink.packets


def test_a_congestion_control_that_needs_privileges_names_the_sysctl(tmp_path):
    require("setpriv", root=True)
    available, allowed = (
        Path(f"/proc/sys/net/ipv4/tcp_{which}_congestion_control").read_text().split()
        for which in ("available", "allowed")
    )
    if not (forbidden := sorted({*available} - {*allowed})):
        pytest.skip("this kernel allows every congestion control to everybody")
    text = f"[streams.a]\nto = 'tcp://127.0.0.1:9'\ncongestion = '{forbidden[0]}'"
    for said in both(tmp_path, text, check=0, prefix=UNPRIVILEGED):
        assert "net.ipv4.tcp_allowed_congestion_control" in said


def test_a_fault_in_the_tls_key_names_the_key(tmp_path):
    require("openssl", "setpriv", root=True)
    for command in (
        "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=t",
        "genpkey -algorithm ed25519 -out other.pem",
        "pkey -in key.pem -aes128 -passout pass:word -out locked.pem",
    ):
        subprocess.run(["openssl", *command.split()], cwd=tmp_path, check=True, capture_output=True)

    def said(key, prefix=()):
        (tmp_path / "c.toml").write_text(f"[http]\ntls_cert = 'cert.pem'\ntls_key = '{key}'")
        return cli("run", tmp_path / "c.toml", check=2, prefix=prefix).stderr

    (tmp_path / "key.pem").chmod(0)
    assert f"tls_key = {tmp_path}/key.pem: cannot be read by user root (Permission" in said(
        "key.pem", UNPRIVILEGED
    )
    for key, cause in (
        ("other", "is not the key of"),
        ("locked", "the key has a password"),
        ("cert", "holds no"),
    ):
        assert f"http.tls_key = {tmp_path}/{key}.pem: {cause}" in said(f"{key}.pem")
