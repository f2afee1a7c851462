"""Paced clients on kept connections. They never retry, so every failure is the proxy's to answer for."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from benches.harness.sandbox import LOOPBACK, BenchError
from benches.load.http1 import END_OF_HEAD, HOST, Request, Response, content_length

CONNECTIONS = 32
POST_EVERY = 5
TIMEOUT_SECONDS = 10
MAX_CONNECTS = 2000


class PacedClients:
    def __init__(self, port: int, requests: int, seconds: float, hosts: Sequence[str] = (HOST,)) -> None:
        self._hosts = hosts
        self._port = port
        self._numbers = iter(range(requests))
        self._gap = seconds / requests
        self._connects = 0
        self.failures: Counter[tuple[str, str]] = Counter()
        self.accepted_posts: set[int] = set()

    def failed(self, method: str) -> int:
        return sum(count for (failed, _), count in self.failures.items() if failed == method)

    async def run(self) -> None:
        start = time.monotonic()
        await asyncio.gather(*(self._client(start) for _ in range(CONNECTIONS)))

    async def _client(self, start: float) -> None:
        connection = None
        try:
            for number in self._numbers:
                await asyncio.sleep(start + number * self._gap - time.monotonic())
                if connection is None or not connection.usable():
                    connection = await self._connect(connection)
                is_post = number % POST_EVERY == 0
                method = "POST" if is_post else "GET"
                body = b"%d" % number if is_post else b""
                host = self._hosts[number // POST_EVERY % len(self._hosts)]
                failure = await connection.exchange(Request("/", body, host=host).encode())
                if failure:
                    self.failures[method, failure] += 1
                elif is_post:
                    self.accepted_posts.add(number)
        finally:
            if connection:
                await connection.close()

    async def _connect(self, old: "Connection | None") -> "Connection":
        if old:
            await old.close()
        self._connects += 1
        if self._connects > MAX_CONNECTS:
            raise BenchError(f"it closed over {MAX_CONNECTS} client connections; failures: {dict(self.failures)}")
        return Connection(*await asyncio.open_connection(LOOPBACK, self._port))


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    def usable(self) -> bool:
        return not (self._writer.is_closing() or self._reader.at_eof())

    async def close(self) -> None:
        self._writer.close()
        with suppress(OSError):
            await self._writer.wait_closed()

    async def exchange(self, message: bytes) -> str | None:
        """Returns how the request failed, if it did."""
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                self._writer.write(message)
                head = await self._reader.readuntil(END_OF_HEAD)
                response = Response(head, await self._reader.readexactly(content_length(head)))
        except (OSError, EOFError) as error:
            await self.close()
            return "timeout" if isinstance(error, TimeoutError) else "closed"
        head = head.lower()
        if b"\r\nconnection: close" in head or b"\r\ncontent-length:" not in head:
            await self.close()
        if response.status != 200:
            return str(response.status)
        return None if response.body == b"ok" else "wrong body"
