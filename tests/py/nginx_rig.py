"""Real nginx, echoing backends and a DNS server, all on loopback."""

import contextlib
import gzip
import http.client
import json
import os
import re
import shutil
import socket
import socketserver
import ssl
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urljoin

import pytest
from servers import Handler, Server

SAMPLES = Path(__file__).parent.parent / "nginx"
# Each proxy has its own connections, framing and name.
OWN_HEADERS = {"connection", "keep-alive", "transfer-encoding", "content-length", "date", "x-seen"}


@dataclass(frozen=True)
class Request:
    """A list as `body` is sent in chunks."""

    target: str
    method: str = "GET"
    host: str = "www.example.com"
    headers: Mapping[str, str] = field(default_factory=dict)
    body: bytes | list[bytes] | None = None
    source: str = "127.0.0.1"
    proxy_header: str = ""


class Backend(Server):
    """Tells what it got in a header and not in the body, so that HEAD can be compared too.

    A request chooses the answer with `Want-Status`, `Want-Text` (a size) and `Want-Headers` (JSON).
    """

    def answer(self, request: Handler):
        if request.headers["Transfer-Encoding"]:
            while size := int(request.rfile.readline(), 16):
                request.body += request.rfile.read(size + 2)[:-2]
            request.rfile.readline()
        status = 302 if request.target == "/bounce" else int(request.headers.get("Want-Status", 200))
        return status, b"text " * (int(request.headers.get("Want-Text", 0)) // 5)

    def extra_headers(self, request: Handler) -> dict[str, str]:
        seen = {name.lower(): ", ".join(request.headers.get_all(name)) for name in request.headers}
        seen.pop("connection", None)
        seen |= {":backend": self.server_port, ":target": request.target, ":size": len(request.body)}
        headers = {"X-Seen": json.dumps(seen), **json.loads(request.headers.get("Want-Headers", "{}"))}
        if request.close_connection:
            # Unless it is told, nginx would keep the connection and race with its end.
            headers["Connection"] = "close"
        if request.target == "/bounce":
            headers["Location"] = f"http://{request.headers['Host']}/landed"
        return headers


class Names(socketserver.BaseRequestHandler):
    """Every name under `test` has the address 127.0.0.1, and no other record."""

    def handle(self) -> None:
        query, channel = self.request
        question = query[12 : query.index(0, 12) + 5]
        is_a = question[:-2].lower().endswith(b"\4test\0\0\1")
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


def nginx_binary() -> str:
    binary = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not binary:
        pytest.fail("nginx is not installed", pytrace=False)
    return binary


@contextlib.contextmanager
def nginx(file: Path, port: int) -> Iterator[None]:
    """Runs a whole configuration or lone blocks, writing only beside the file."""
    binary = nginx_binary()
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


def ask(address: str, request: Request, tls: ssl.SSLContext | None = None) -> dict:
    """What must be the same from both proxies."""
    client = http.client.HTTPConnection(address, timeout=10, source_address=(request.source, 0))
    with contextlib.closing(client):
        client.connect()
        client.send(request.proxy_header.encode())
        if tls:
            client.sock = tls.wrap_socket(client.sock)
        body = iter(request.body) if isinstance(request.body, list) else request.body
        client.request(request.method, request.target, body, {"Host": request.host, **request.headers})
        response = client.getresponse()
        body = response.read()
    seen = json.loads(response.getheader("X-Seen", "null"))
    headers = {name.lower(): response.getheader(name) for name, _ in response.getheaders()}
    headers = {name: value for name, value in headers.items() if name not in OWN_HEADERS}
    if headers.get("server", "").startswith("nginx"):
        del headers["server"]
    if location := headers.get("location"):
        # nginx makes a path absolute with its own port. A client ends up at the same place either way.
        host = request.host.lower().split(":")[0].rstrip(".")
        headers["location"] = urljoin(f"http://{host}/", location.replace(f"{host}:{address.split(':')[1]}", host))
    if headers.get("content-encoding") == "gzip" and body:
        body = gzip.decompress(body)
    if not seen and response.status != 204 and (response.status >= 300 or not body):
        # Each proxy has its own error pages.
        body = b""
        own = ("content-type", "proxy-status", "x-request-id", "cache-control", "allow", "retry-after")
        headers = {name: value for name, value in headers.items() if name not in own}
    if challenge := headers.get("www-authenticate"):
        # The realm is the login's name.
        headers["www-authenticate"] = challenge.split()[0]
    return {"status": response.status, "seen": seen, "headers": headers, "body": body}


@dataclass
class Trial:
    """An import's exit status and notes, and what nginx and berthgate then made of each request."""

    status: int
    notes: str
    config: str
    requests: Sequence[Request]
    theirs: list[dict]
    ours: list[dict]

    @property
    def statuses(self) -> list[int]:
        return [outcome["status"] for outcome in self.ours]

    def seen(self, name: str) -> list:
        return [(outcome["seen"] or {}).get(name) for outcome in self.ours]

    def assert_alike(self, status: int = 0) -> None:
        assert self.status == status, self.notes
        outcomes = zip(self.requests, self.theirs, self.ours, strict=True)
        differences = [f"{it}\n  nginx     {a}\n  berthgate {b}" for it, a, b in outcomes if a != b]
        assert not differences, "\n".join([*differences[:6], self.config])


@dataclass
class Bench:
    """Imports a file with no variable set, and then runs nginx and berthgate in turn on the same port."""

    berthgate: Path
    clean_env: Mapping[str, str]
    start: Callable
    home: Path
    ports: Mapping[str, str]
    held: contextlib.ExitStack

    def __post_init__(self):
        self.port = self.reserve_port()

    def reserve_port(self) -> int:
        """A socket that is bound but not listening keeps a port from others, and still lets a proxy listen there."""
        holder = self.held.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def live(self, text: str) -> str:
        """The text with live ports in place of 8080, 3001 and the like."""
        ports = {**self.ports, "8080": str(self.port)}
        return re.sub(r"(?<=:)\d{4}\b", lambda found: ports.get(found[0], found[0]), text)

    def write(self, server: str, before: str = "", listen: str = "") -> Path:
        file = self.home / "site.conf"
        file.write_text(self.live(f"{before}\nserver {{ listen 127.0.0.1:8080 {listen};\n{server}\n}}\n"))
        return file

    def convert(self, file: Path) -> subprocess.CompletedProcess[str]:
        command = [self.berthgate, "import", "nginx", file]
        imported = subprocess.run(command, env=self.clean_env, capture_output=True, text=True, timeout=60)
        assert imported.returncode in (0, 3), imported.stderr
        (self.home / "berthgate.yaml").write_text(imported.stdout)
        return imported

    @contextlib.contextmanager
    def their_proxy(self, file: Path, env: Mapping[str, str]) -> Iterator[str]:
        filled = file.with_name("filled.nginx")
        filled.write_text(re.sub(r"\$\{([A-Z_]+)\}", lambda found: env[found[1]], file.read_text()))
        with nginx(filled, self.port):
            yield f"127.0.0.1:{self.port}"

    @contextlib.contextmanager
    def our_proxy(self, env: Mapping[str, str]) -> Iterator[str]:
        proxy = self.start("run", "-c", self.home / "berthgate.yaml", "--admin", "127.0.0.1:0", env=env)
        wait_for(proxy.admin, "/readyz", proxy.stderr)
        try:
            yield f"127.0.0.1:{self.port}"
        finally:
            proxy.process.kill()
            proxy.process.wait()

    def run(self, file: Path, requests: Sequence[Request | str], env: Mapping[str, str] | None = None) -> Trial:
        env = {name: self.live(value) for name, value in (env or {}).items()}
        requests = [Request(it) if isinstance(it, str) else it for it in requests]
        imported = self.convert(file)
        with self.their_proxy(file, env) as address:
            theirs = [ask(address, request) for request in requests]
        with self.our_proxy(env) as address:
            ours = [ask(address, request) for request in requests]
        return Trial(imported.returncode, imported.stderr, imported.stdout, requests, theirs, ours)
