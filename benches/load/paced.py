"""Paced clients on keep-alive connections. They never retry, so every failure is the proxy's to answer for."""

import asyncio
import ssl
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Protocol

from benches.harness.sandbox import LOOPBACK, BenchError
from benches.load import http2
from benches.load.http1 import END_OF_HEAD, HOST, Request, Response, content_length, header
from benches.load.traffic import GRPC_HEADERS, grpc_frame

TIMEOUT_SECONDS = 10
MAX_CONNECTS = 2000


class Kind(StrEnum):
    GET = "GET"
    POST = "POST"
    CHUNKED_POST = "chunked POST"
    HTTP2_POST = "HTTP/2 POST"
    GRPC = "gRPC call"


class Connection(Protocol):
    def usable(self) -> bool: ...

    async def close(self) -> None: ...

    async def ask(self, kind: Kind, host: str, label: bytes) -> str | None:
        """Returns what was wrong with the answer, if anything was. Any request but a GET carries the label."""


class PacedClients:
    """Sends the kinds of `mix` in turn, evenly over the seconds, `burst` at once. With `tls` it speaks HTTP/2."""

    def __init__(
        self,
        port: int,
        mix: Sequence[Kind],
        requests: int,
        seconds: float,
        connections: int,
        hosts: Sequence[str] = (HOST,),
        tls: ssl.SSLContext | None = None,
        burst: int = 1,
    ) -> None:
        self._port = port
        self._mix = mix
        self._numbers = iter(range(requests))
        self._gap = seconds / requests
        self._connections = connections
        self._hosts = hosts
        self._tls = tls
        self._burst = burst
        self._connects = 0
        self.sent: Counter[Kind] = Counter()
        # By kind and cause.
        self.failures: Counter[tuple[Kind, str]] = Counter()
        # The labels of the requests with a body that were answered with success.
        self.accepted: set[str] = set()

    async def run(self) -> None:
        start = time.monotonic()
        await asyncio.gather(*(self._client(start) for _ in range(self._connections)))

    async def _client(self, start: float) -> None:
        connection = None
        try:
            for number in self._numbers:
                first_of_burst = number - number % self._burst
                await asyncio.sleep(start + first_of_burst * self._gap - time.monotonic())
                if connection is None or not connection.usable():
                    connection = await self._connect(connection)
                await self._send(connection, number)
        finally:
            if connection:
                await connection.close()

    async def _connect(self, old: Connection | None) -> Connection:
        if old:
            await old.close()
        self._connects += 1
        if self._connects > MAX_CONNECTS:
            raise BenchError(f"it closed over {MAX_CONNECTS} client connections; failures: {dict(self.failures)}")
        if self._tls:
            return Http2Connection(await http2.Connection.open(self._port, self._tls))
        return Http1Connection(*await asyncio.open_connection(LOOPBACK, self._port))

    async def _send(self, connection: Connection, number: int) -> None:
        turn, position = divmod(number, len(self._mix))
        kind = self._mix[position]
        label = f"{kind}:{number}"
        self.sent[kind] += 1
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                failure = await connection.ask(kind, self._hosts[turn % len(self._hosts)], label.encode())
        except (OSError, EOFError) as error:
            await connection.close()
            failure = "timeout" if isinstance(error, TimeoutError) else "closed"
        if failure:
            self.failures[kind, failure] += 1
        elif kind != Kind.GET:
            self.accepted.add(label)


def kind_of(label: str) -> Kind:
    return Kind(label.partition(":")[0])


class Http1Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    def usable(self) -> bool:
        return not (self._writer.is_closing() or self._reader.at_eof())

    async def close(self) -> None:
        self._writer.close()
        with suppress(OSError):
            await self._writer.wait_closed()

    async def ask(self, kind: Kind, host: str, label: bytes) -> str | None:
        body = b"" if kind == Kind.GET else label
        self._writer.write(Request("/", body, chunked=kind == Kind.CHUNKED_POST, host=host).encode())
        head = await self._reader.readuntil(END_OF_HEAD)
        response = Response(head, await self._reader.readexactly(content_length(head)))
        if header(head, "Connection").lower() == "close" or not header(head, "Content-Length"):
            await self.close()
        if response.status != 200:
            return str(response.status)
        return None if response.body == b"ok" else "wrong body"


class Http2Connection:
    def __init__(self, connection: http2.Connection) -> None:
        self._connection = connection

    def usable(self) -> bool:
        return self._connection.usable()

    async def close(self) -> None:
        await self._connection.close()

    async def ask(self, kind: Kind, host: str, label: bytes) -> str | None:
        request = Request("/", label, host=host)
        expected = b"ok"
        if kind == Kind.GRPC:
            request = Request("/bench.Echo/Say", grpc_frame(label), chunked=True, host=host, headers=GRPC_HEADERS)
            expected = grpc_frame(expected)
        response = await self._connection.exchange(request)
        if response.headers[":status"] != "200":
            return response.headers[":status"]
        if kind == Kind.GRPC and response.headers.get("grpc-status") != "0":
            return f"grpc-status {response.headers.get('grpc-status')}"
        return None if response.body == expected else "wrong body"
