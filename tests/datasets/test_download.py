"""Downloads, from a server that the test starts."""

import hashlib
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from glmeiv_sc.datasets._download import Remote


@pytest.fixture
def served(monkeypatch):
    """A server on this machine, whose answer is the list's one item."""
    answer = [b"counts"]

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(answer[0])

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        yield Remote("set", url, {"file": hashlib.sha256(b"counts").hexdigest()}), answer
        server.shutdown()


def test_a_download_follows_the_umask(served, tmp_path):
    before = os.umask(0o002)
    try:
        path = served[0].fetch("file", tmp_path)
    finally:
        os.umask(before)
    assert (path.read_bytes(), path.stat().st_mode & 0o777) == (b"counts", 0o664)


@pytest.mark.parametrize("fault", ["login page", "bad address"])
def test_a_proxy_is_not_taken_for_a_bad_checksum(fault, served, tmp_path, monkeypatch):
    served[1][0] = b"<html>Log in</html>"
    if fault == "bad address":
        monkeypatch.setenv("no_proxy", "none")
        monkeypatch.setenv("http_proxy", "http:/no-host")
    with pytest.raises(OSError, match="proxy") as caught:
        served[0].fetch("file", tmp_path)
    assert "checksum" not in str(caught.value)
