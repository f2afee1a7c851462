"""The request that every scenario sends, and a plain client for checks before the load."""

import socket
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from io import BufferedReader

from benches.harness.sandbox import LOOPBACK, BenchError
from benches.harness.tls import CIPHER

HOST = "app.example.com"
BROWSER_HEADERS = {
    "User-Agent": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    "Accept": "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
    "Accept-Language": "en-US,en;q=0.5",
    "Accept-Encoding": "gzip, deflate, br, zstd",
    "Referer": f"https://{HOST}/",
    "Cookie": "session=6f1c0b7e2a9d4c35b8e07a41d2f9c683; theme=dark",
}
END_OF_HEAD = b"\r\n\r\n"


@dataclass(frozen=True)
class Request:
    """A POST if it has a body, and otherwise a GET."""

    path: str
    body: bytes = b""
    # The body's length is not announced.
    chunked: bool = False
    host: str = HOST
    headers: Mapping[str, str] = field(default_factory=BROWSER_HEADERS.copy)

    def with_headers(self, headers: Mapping[str, str]) -> "Request":
        return replace(self, headers={**self.headers, **headers})

    def encode(self) -> bytes:
        headers = {"Host": self.host, **self.headers}
        body = self.body
        if self.chunked:
            headers["Transfer-Encoding"] = "chunked"
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        elif body:
            headers["Content-Length"] = str(len(body))
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{'POST' if body else 'GET'} {self.path} HTTP/1.1\r\n{lines}\r\n".encode() + body


@dataclass(frozen=True)
class Response:
    head: bytes
    body: bytes
    # The bytes that chunked encoding added to the body.
    framing: int = 0

    @property
    def status(self) -> int:
        return int(self.head[9:12])

    @property
    def wire_size(self) -> int:
        return len(self.head) + len(self.body) + self.framing


def header(head: bytes, name: str) -> str:
    """Returns the header's value, which is empty if there is none."""
    for line in head.decode("latin-1").split("\r\n")[1:]:
        key, _, value = line.partition(":")
        if key.lower() == name.lower():
            return value.strip()
    return ""


def content_length(head: bytes) -> int:
    return int(header(head, "Content-Length") or 0)


def connect(port: int, tls: ssl.SSLContext | None) -> socket.socket:
    plain = socket.create_connection((LOOPBACK, port), timeout=10)
    if tls is None:
        return plain
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    secured = tls.wrap_socket(plain, server_hostname=HOST)
    if (cipher := secured.cipher()) and cipher[0] != CIPHER:
        secured.close()
        raise BenchError(f"it chose {cipher[0]}, and not {CIPHER}")
    return secured


def get(port: int, path: str, host: str = HOST, tls: ssl.SSLContext | None = None) -> Response:
    with connect(port, tls) as connection:
        return exchange(connection, Request(path, host=host).encode())


def exchange(connection: socket.socket, message: bytes) -> Response:
    connection.sendall(message)
    with connection.makefile("rb") as stream:
        head = read_head(stream)
        if header(head, "Transfer-Encoding") == "chunked":
            return _read_chunks(head, stream)
        return Response(head, stream.read(content_length(head)))


def _read_chunks(head: bytes, stream: BufferedReader) -> Response:
    body = b""
    framing = 0
    while line := stream.readline():
        size = int(line, 16)
        body += stream.read(size)
        framing += len(line) + len(stream.readline())
        if size == 0:
            return Response(head, body, framing)
    raise ConnectionError("the connection closed in the middle of a body")


def read_head(stream: BufferedReader) -> bytes:
    head = b""
    while not head.endswith(END_OF_HEAD):
        line = stream.readline()
        if not line:
            raise ConnectionError("the connection closed without a response")
        head += line
    return head


def is_ok(port: int, path: str, host: str = HOST) -> bool:
    try:
        return get(port, path, host).status == 200
    except OSError:
        return False
