"""Sends requests to whichever proxy is running, and pairs each response with what the backends got."""

import contextlib
import gzip
import socket
import ssl
from dataclasses import dataclass
from typing import Self

from . import wire
from .backends import Received
from .case import Listener

NO_RESPONSE = 0
TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Request:
    listener: Listener
    host: str
    target: str
    method: str = "GET"
    headers: wire.Headers = ()
    body_size: int | None = None
    chunked: bool = False
    source: str = "127.0.0.1"
    """The address that the connection comes from."""
    old_tls: bool = False
    """Offers TLS 1.2 at most."""

    def head(self) -> bytes:
        headers = [("Host", self.host), *self.headers]
        if self.chunked:
            headers.append(("Transfer-Encoding", "chunked"))
        elif self.body_size is not None:
            headers.append(("Content-Length", str(self.body_size)))
        return wire.write_head(f"{self.method} {self.target} HTTP/1.1", headers)

    def body(self) -> bytes:
        body = b"b" * (self.body_size or 0)
        return wire.chunked(body) if self.chunked else body


@dataclass(frozen=True)
class Outcome:
    status: int
    headers: wire.Headers
    body: bytes
    forwarded: tuple[Received, ...]


class Connection:
    def __init__(self, request: Request):
        listener = request.listener
        # A bind cannot take a port that a closed connection still holds, and a long run leaves few others on 127.0.0.1.
        source = None if request.source == "127.0.0.1" else (request.source, 0)
        self.channel = socket.create_connection(("127.0.0.1", listener.port), TIMEOUT_SECONDS, source)
        self.channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if listener.proxy_protocol:
            self.channel.sendall(f"PROXY TCP4 203.0.113.7 127.0.0.1 40000 {listener.port}\r\n".encode())
        if listener.tls:
            tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            tls.check_hostname = False
            tls.verify_mode = ssl.CERT_NONE
            if request.old_tls:
                tls.maximum_version = ssl.TLSVersion.TLSv1_2
            self.channel = tls.wrap_socket(self.channel)
        self.stream = self.channel.makefile("rb")

    def exchange(self, request: Request) -> tuple[int, wire.Headers, bytes]:
        # A proxy may refuse a body, and close, before all of it is sent.
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            self.channel.sendall(request.head() + request.body())
        first_line, headers = wire.read_head(self.stream)
        status = int(first_line.split()[1])
        if request.method == "HEAD" or status in (204, 304):
            return status, headers, b""
        body = wire.read_body(self.stream, headers)
        if body is None:
            body = self.stream.read()
        if ("content-encoding", "gzip") in headers:
            body = gzip.decompress(body)
        return status, headers, body

    def close(self) -> None:
        self.stream.close()
        self.channel.close()


class Client:
    """Keeps one connection open for each listener, source address and TLS version."""

    def __init__(self, received: list[Received]):
        self.received = received
        self.idle: dict[tuple[Listener, str, bool], Connection] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in self.idle.values():
            connection.close()

    def send(self, request: Request) -> Outcome:
        self.received.clear()
        key = (request.listener, request.source, request.old_tls)
        connection = self.idle.pop(key, None)
        try:
            connection = connection or Connection(request)
            status, headers, body = connection.exchange(request)
        except (ConnectionError, ssl.SSLError, TimeoutError) as error:
            if connection:
                connection.close()
            cause = b"timeout" if isinstance(error, TimeoutError) else b""
            return Outcome(NO_RESPONSE, (), cause, tuple(self.received))
        # A proxy that did not read the body may close without saying so.
        if ("connection", "close") in headers or (request.body() and not self.received):
            connection.close()
        else:
            self.idle[key] = connection
        return Outcome(status, headers, body, tuple(self.received))


def is_ready(admin_port: int) -> bool:
    with Client([]) as client:
        return client.send(Request(Listener(admin_port), "127.0.0.1", "/readyz")).status == 200
