"""The dashboard behind a real nginx, set up as the manual says."""

import re
import socket

from websockets.sync.client import connect

from tests.support import PATIENCE, ROOT, Daemon, Process, free_port, http, require, until

NGINX = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{ access_log off; {temporary} server {{ listen 127.0.0.1:{port}; {location} }} }}
"""


def listens(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


def test_the_manual_s_proxy_block_works_and_a_refusal_names_the_key(tmp_path):
    require("nginx")
    manual, port = (ROOT / "docs/daemon.md").read_text(), free_port()
    page, url = f"http://localhost:{port}", f"127.0.0.1:{port}/lrdstream"
    with Daemon(tmp_path, "[streams.s]") as daemon:
        location = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1].replace("9753", str(daemon.port))
        temporary = " ".join(
            f"{kind}_temp_path t;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        )
        (tmp_path / "nginx.conf").write_text(NGINX.format(port=port, location=location, temporary=temporary))
        with Process("nginx", "-p", tmp_path, "-e", "stderr", "-c", "nginx.conf"):
            until(lambda: listens(port))

            def pause(origin):
                return http("POST", f"http://{url}/api/v1/streams/s/pause", Origin=origin)

            assert pause(page)[0] == 403 and "http.proxied_as" in pause(page)[1]["error"]
            daemon.config.write_text(f"[streams.s]\n[http]\nproxied_as = ['{page}/lrdstream/']")
            assert daemon.request("POST", "/api/v1/reload")[0] == 200
            assert "assets/app.js" in http("GET", f"http://{url}/")[1]
            with connect(f"ws://{url}/api/v1/streams/s/ws", origin=page) as counts:
                assert "packets" in counts.recv(PATIENCE)
            assert [pause(origin)[0] for origin in (page, f"http://localhost:{port + 1}")] == [200, 403]
