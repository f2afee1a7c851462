"""Real nginx, echoing backends and a DNS server, all on loopback."""

import contextlib
import http.client
import json
import os
import shutil
import socket
import socketserver
import subprocess
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urljoin

import pytest
from servers import Handler, Server

SAMPLES = Path(__file__).parent.parent / "nginx"
COMPARED_HEADERS = ("X-Frame-Options", "X-Tier", "Access-Control-Allow-Origin", "Access-Control-Allow-Methods")


@dataclass(frozen=True)
class Request:
    target: str
    method: str = "GET"
    host: str = "www.example.com"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | None = None


class Backend(Server):
    """Tells what it got in a header and not in the body, so that HEAD can be compared too, and redirects `/bounce`."""

    def answer(self, request: Handler):
        return 302 if request.target == "/bounce" else 200, b""

    def extra_headers(self, request: Handler) -> dict[str, str]:
        seen = {name: request.headers[name] for name in ("Host", "X-Real-IP", "X-Tenant")}
        seen["Host"] = seen["Host"].lower()
        headers = {"X-Seen": json.dumps({"backend": self.server_port, "target": request.target, **seen})}
        if request.target == "/bounce":
            headers["Location"] = f"http://{request.headers['Host']}/landed"
        return headers


class Names(socketserver.BaseRequestHandler):
    """Every name has the address 127.0.0.1, and no other record."""

    def handle(self) -> None:
        query, channel = self.request
        question = query[12 : query.index(0, 12) + 5]
        is_a = question[-4:-2] == b"\0\1"
        record = bytes.fromhex("c00c 0001 0001 0000003c 0004 7f000001") if is_a else b""
        head = query[:2] + bytes([0x81, 0x80, 0, 1, 0, is_a, 0, 0, 0, 0])
        channel.sendto(head + question + record, self.client_address)


@contextlib.contextmanager
def surroundings() -> Iterator[dict[str, str]]:
    """Yields the live port for each port that the samples name."""
    servers = {port: Backend() for port in ("3001", "3002", "3003")}
    servers["5353"] = socketserver.UDPServer(("127.0.0.1", 0), Names)
    threading.Thread(target=servers["5353"].serve_forever, args=(0.05,), daemon=True).start()
    try:
        yield {port: str(server.server_address[1]) for port, server in servers.items()}
    finally:
        for server in servers.values():
            server.shutdown()
            server.server_close()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def nginx(file: Path, port: int) -> Iterator[None]:
    """Runs a whole configuration or lone blocks, writing only beside the file."""
    binary = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not binary:
        pytest.fail("nginx is not installed", pytrace=False)
    text, home = file.read_text(), file.parent
    if "http {" not in text:
        text = f"events {{}}\nhttp {{\n{text}\n}}"
    paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    main, log = home / "run.nginx", home / "error.log"
    main.write_text(text.replace("http {", f"http {{ access_log off; {paths}", 1))
    with log.open("wb") as errors:
        settings = "daemon off; master_process off; pid nginx.pid;"
        process = subprocess.Popen([binary, "-p", home, "-c", main, "-e", "stderr", "-g", settings], stderr=errors)
    try:
        wait_for(f"127.0.0.1:{port}", None, log)
        yield
    finally:
        process.kill()
        process.wait()


def wait_for(address: str, path: str | None, log: Path) -> None:
    """Waits until the address accepts connections and, given a path, answers it with 200."""
    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), contextlib.closing(http.client.HTTPConnection(address, timeout=5)) as client:
            client.connect()
            if path:
                client.request("GET", path)
            if not path or client.getresponse().status == 200:
                return
        time.sleep(0.02)
    pytest.fail(f"{address} did not come up:\n{log.read_text()}")


def ask(address: str, request: Request) -> dict[str, object]:
    """What must be the same from both proxies."""
    with contextlib.closing(http.client.HTTPConnection(address, timeout=10)) as client:
        client.request(request.method, request.target, request.body, {"Host": request.host, **request.headers})
        response = client.getresponse()
        body = response.read()
    outcome = {"status": response.status, "seen": json.loads(response.getheader("X-Seen", "null"))}
    if location := response.getheader("Location"):
        # nginx makes a path absolute with its own port. A client ends up at the same place either way.
        host = request.host.lower()
        outcome["location"] = urljoin(f"http://{host}/", location.replace(f"{host}:{address.split(':')[1]}", host))
    if response.status < 300:
        outcome |= {"body": body, **{name: response.getheader(name) for name in COMPARED_HEADERS}}
    return outcome
