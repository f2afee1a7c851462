"""The request that every scenario sends, and a plain client for checks before the load."""

import socket
import ssl
from dataclasses import dataclass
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
COOKIE = BROWSER_HEADERS["Cookie"]
_HEADER_LINES = "".join(f"{name}: {value}\r\n" for name, value in BROWSER_HEADERS.items())


@dataclass(frozen=True)
class Response:
    head: bytes
    body: bytes

    @property
    def status(self) -> int:
        return int(self.head[9:12])


def request(method: str, path: str, body: str = "", host: str = HOST) -> bytes:
    length = f"Content-Length: {len(body)}\r\n" if body else ""
    return f"{method} {path} HTTP/1.1\r\nHost: {host}\r\n{_HEADER_LINES}{length}\r\n{body}".encode()


def content_length(head: bytes) -> int:
    return int(head.lower().partition(b"\r\ncontent-length:")[2].partition(b"\r\n")[0] or 0)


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


def get(port: int, path: str, host: str = HOST, tls: ssl.SSLContext | None = None, cookie: str = COOKIE) -> Response:
    with connect(port, tls) as connection:
        return exchange(connection, request("GET", path, host=host).replace(COOKIE.encode(), cookie.encode()))


def exchange(connection: socket.socket, message: bytes) -> Response:
    connection.sendall(message)
    with connection.makefile("rb") as stream:
        head = read_head(stream)
        return Response(head, stream.read(content_length(head)))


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
