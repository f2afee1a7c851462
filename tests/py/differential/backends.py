"""Backends that record each request, and a DNS server that names them."""

import contextlib
import socket
import socketserver
import ssl
from dataclasses import dataclass

from . import wire

USUAL_HEADERS = [
    ("Server", "backend"),
    ("Content-Type", "text/plain"),
    ("Cache-Control", "private"),
    ("Vary", "Cookie"),
    ("Set-Cookie", "first=1; Path=/"),
    ("Set-Cookie", "second=2"),
    ("X-Frame-Options", "SAMEORIGIN"),
    ("X-Powered-By", "backend"),
]

# A request picks one of these with its `Reply` header. A value may hold the backend's `{port}` and the `{host}` it got.
REPLIES: dict[str, tuple[int, wire.Headers]] = {
    "plain": (200, []),
    "long": (200, []),
    "created": (201, [("Location", "http://{host}/new/1")]),
    "accepted": (202, []),
    "empty": (204, []),
    "unchanged": (304, [("ETag", '"1"')]),
    "to-host": (302, [("Location", "http://{host}/v2/landed?a=1")]),
    "to-address": (301, [("Location", "http://127.0.0.1:{port}/v2/landed")]),
    "to-path": (303, [("Location", "/v2/landed")]),
    "to-elsewhere": (307, [("Location", "https://other.example.org/landed")]),
    "refresh": (200, [("Refresh", "5; url=http://{host}/v2/landed")]),
    "for-nginx": (200, [("X-Accel-Buffering", "no"), ("X-Accel-Expires", "0")]),
    "login": (401, [("WWW-Authenticate", "Bearer")]),
    "missing": (404, []),
    "broken": (500, []),
    "busy": (503, [("Retry-After", "1")]),
}


@dataclass(frozen=True)
class Received:
    backend: str
    method: str
    target: str
    headers: wire.Headers
    body: bytes


class Backend(socketserver.ThreadingTCPServer):
    """Adds each whole request to `received` before it answers."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self, name: str, received: list[Received], tls: ssl.SSLContext | None = None):
        super().__init__(("127.0.0.1", 0), Connection)
        self.name = name
        self.received = received
        self.tls = tls
        self.public_port = self.server_address[1]


class Connection(socketserver.BaseRequestHandler):
    server: Backend

    def handle(self) -> None:
        channel: socket.socket = self.request
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Each connection ends with the proxy closing it, or being killed.
        with contextlib.suppress(OSError):
            if self.server.tls:
                channel = self.server.tls.wrap_socket(channel, server_side=True)
            with channel, channel.makefile("rb") as stream:
                while True:
                    first_line, headers = wire.read_head(stream)
                    method, _, rest = first_line.partition(" ")
                    body = wire.read_body(stream, headers) or b""
                    request = Received(self.server.name, method, rest.rpartition(" ")[0], headers, body)
                    self.server.received.append(request)
                    channel.sendall(self.response(request))

    def response(self, request: Received) -> bytes:
        fields = dict(request.headers)
        reply = fields.get("reply", "plain")
        status, extra = REPLIES[reply]
        port = self.server.public_port
        headers = [(name, value.format(host=fields.get("host"), port=port)) for name, value in extra]
        body = b""
        if status not in (204, 304):
            body = b"some text\n" * (300 if reply == "long" else 1)
            headers.append(("Content-Length", str(len(body))))
        head = wire.write_head(f"HTTP/1.1 {status} Reply", USUAL_HEADERS + headers)
        return head if request.method == "HEAD" else head + body


class Names(socketserver.BaseRequestHandler):
    """Every name has the address 127.0.0.1, and no other record."""

    def handle(self) -> None:
        query, channel = self.request
        question = query[12 : query.index(0, 12) + 5]
        is_a = question[-4:-2] == b"\0\1"
        record = bytes.fromhex("c00c 0001 0001 0000003c 0004 7f000001") if is_a else b""
        head = query[:2] + bytes([0x81, 0x80, 0, 1, 0, is_a, 0, 0, 0, 0])
        channel.sendto(head + question + record, self.client_address)
