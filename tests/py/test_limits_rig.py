"""What the tests of docs/limits.md share. It holds no test itself."""

import json
import selectors
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import pytest
from login_rig import eventually, send
from servers import Handler, Server

KIB, MIB = 1 << 10, 1 << 20
PORTS = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")
DATA, HEADERS, RESET, SETTINGS, WINDOW_UPDATE, CONTINUATION = 0, 1, 3, 4, 8, 9
END_STREAM, END_HEADERS = 1, 4


@pytest.fixture(name="run")
def run_until_ready(start):
    """`run(routes=[...])` takes the file's top-level keys."""

    def run(env=None, **config):
        gate = start("run", *PORTS, "--config-yaml", json.dumps({"threads": 1, **config}), env=env)
        eventually(lambda: send(gate.admin, "http://localhost/readyz").status == 200, 30)
        return gate

    return run


@pytest.fixture(name="held")
def closed_after_the_test() -> Iterator[Callable]:
    with ExitStack() as stack:
        yield stack.enter_context


def one_route(*servers: str, route: dict | None = None, **options) -> dict:
    return {"upstreams": {"app": {"servers": servers, **options}}, "routes": [{"upstream": "app", **(route or {})}]}


def problems(gate) -> str:
    listed = json.loads(send(gate.admin, "http://localhost/api/routes").text)["problems"]
    return "\n".join(problem["message"] for problem in listed)


def port(backlog: int | None = None) -> socket.socket:
    """Without a backlog it refuses connections. With one it takes them, and stays silent."""
    own = socket.socket()
    own.settimeout(15)
    own.bind(("127.0.0.1", 0))
    if backlog is not None:
        own.listen(backlog)
    return own


def address_of(own: socket.socket) -> str:
    return "{}:{}".format(*own.getsockname())


def connect(address: str, first: bytes = b"") -> socket.socket:
    host, _, number = address.partition(":")
    client = socket.create_connection((host, int(number)), timeout=20)
    client.sendall(first)
    return client


def read_until(peer: socket.socket, end: bytes | None = None) -> bytes:
    """Up to `end`, or else the close."""
    got = b""
    while not (end and end in got):
        try:
            more = peer.recv(64 * KIB)
        except ConnectionResetError:
            break
        if not more:
            break
        got += more
    return got


def status_of(client: socket.socket) -> int | None:
    """`None` if it is closed without a response."""
    line = read_until(client, b"\r\n")
    return int(line.split()[1]) if line else None


def ask(address: str, request: bytes) -> int | None:
    with connect(address, request) as client:
        return status_of(client)


@contextmanager
def takes(seconds: float) -> Iterator[None]:
    """The upper bound leaves room for a busy machine."""
    began = time.monotonic()
    yield
    assert seconds - 0.1 <= time.monotonic() - began < seconds + 4


@contextmanager
def takes_long(clock, seconds: float) -> Iterator[Callable[[], None]]:
    """Once the wait has begun, the block calls what it is given, to skip all but the last 3 s."""

    def skip():
        time.sleep(0.5)
        clock.skip(seconds - 3)

    with takes(3):
        yield skip


class Stub(Server):
    """Answers by a function. One that calls `hang` is silent until the test ends."""

    def __init__(self, answer: Callable[[Handler], tuple | None], tls: ssl.SSLContext | None = None):
        self.answer, self.tls, self.ended = answer, tls, threading.Event()
        super().__init__()

    def get_request(self):
        peer, address = super().get_request()
        return self.tls.wrap_socket(peer, server_side=True) if self.tls else peer, address

    def hang(self):
        self.ended.wait()

    def __exit__(self, *_):
        self.ended.set()
        super().__exit__()


@dataclass
class Stream:
    """A response over HTTP/2. Its head stays encoded, since berthgate's own errors name their cause in the body."""

    head: bytes = b""
    body: bytes = b""
    reset: int | None = None
    seconds: float = 0


class Streams:
    """`count` equal GETs at once over HTTP/2, on as few connections as `each` allows."""

    def __init__(self, address: str, count: int, host: str = "app.test", headers: dict | None = None, each: int = 250):
        block = head_block({":authority": host, **(headers or {})})
        self.selector, self.count, self.ended = selectors.DefaultSelector(), count, []
        self.began = time.monotonic()
        for first in range(0, count, each):
            requests = b"".join(head_frames(2 * at + 1, block) for at in range(min(each, count - first)))
            self.selector.register(connect(address, OPENING + requests), selectors.EVENT_READ, (bytearray(), {}))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for key in list(self.selector.get_map().values()):
            key.fileobj.close()
        self.selector.close()

    def within(self, seconds: float) -> list[Stream]:
        """Those that have ended by then, counted from the first request."""
        while len(self.ended) < self.count and (left := self.began + seconds - time.monotonic()) > 0:
            for key, _ in self.selector.select(left):
                self.read(key.fileobj, *key.data)
        return [stream for stream in self.ended if stream.seconds <= seconds]

    def read(self, client: socket.socket, buffer: bytearray, streams: dict[int, Stream]):
        buffer += (more := client.recv(MIB))
        assert more, "the connection was closed"
        while len(buffer) >= 9 and len(buffer) >= (end := 9 + int.from_bytes(buffer[:3])):
            (kind, flags, number), payload = struct.unpack_from(">BBI", buffer, 3), bytes(buffer[9:end])
            del buffer[:end]
            if kind == SETTINGS and not flags:
                client.sendall(frame(SETTINGS, 1, 0))
            if kind not in (DATA, HEADERS, RESET) or (stream := streams.setdefault(number, Stream())).seconds:
                continue
            if kind == RESET:
                stream.reset = int.from_bytes(payload)
            elif kind == HEADERS:
                stream.head += payload
            else:
                stream.body += payload
            if kind == RESET or flags & END_STREAM:
                stream.seconds = time.monotonic() - self.began
                self.ended.append(stream)


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


OPENING = (
    b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0) + frame(WINDOW_UPDATE, 0, 0, (16 * MIB).to_bytes(4))
)


def head_block(changes: dict) -> bytes:
    fields = {":method": "GET", ":scheme": "http", ":authority": "app.test", ":path": "/", **changes}
    return b"".join(b"\0" + literal(name) + literal(value) for name, value in fields.items())


def head_frames(stream: int, block: bytes) -> bytes:
    frames = b""
    for at in range(0, len(block), 16 * KIB):
        kind, flags = (CONTINUATION, 0) if at else (HEADERS, END_STREAM)
        frames += frame(kind, flags | END_HEADERS * (at + 16 * KIB >= len(block)), stream, block[at : at + 16 * KIB])
    return frames


def literal(text: str) -> bytes:
    """An HPACK string without Huffman coding."""
    if len(text) < 127:
        return bytes([len(text)]) + text.encode()
    length, rest = [127], len(text) - 127
    while rest >= 128:
        length.append(rest % 128 + 128)
        rest //= 128
    return bytes([*length, rest]) + text.encode()


def one_is_refused_and_the_rest_wait(streams: Streams, seconds: float, refusal: bytes, ending: bytes):
    with streams:
        assert [refusal in stream.body for stream in streams.within(seconds - 0.05)] == [True]
        rest = streams.within(seconds + 10)[1:]
        assert [ending in stream.body for stream in rest] == [True] * (streams.count - 1)
