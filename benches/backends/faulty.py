"""HTTP/1.1 tasks that are well or fail in one way, all in one process: `faulty PORT JOURNAL ADDRESS=BEHAVIOUR...`.

Before a task acts on a request, it appends its address and the request's body to the file JOURNAL.
"""

import asyncio
import random
import socket
import struct
import sys
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from enum import StrEnum
from functools import partial
from typing import BinaryIO

from benches.harness.sandbox import Sandbox, accepts, python_module
from benches.load.http1 import END_OF_HEAD, content_length

WORK_SECONDS = 0.05
SLOWDOWN = 20
# Long enough for a proxy to read the start of the response before the reset arrives.
RESET_DELAY_SECONDS = 0.005


class Behaviour(StrEnum):
    HEALTHY = "healthy"
    ANSWER_500 = "500"
    ANSWER_503 = "503"
    HANG = "hang"
    RESET = "reset"
    SLOW = "slow"
    FAIL_HALF = "half"


class Tasks:
    """Starts the process, and reads its journal."""

    def __init__(self, sandbox: Sandbox, behaviours: Mapping[str, Behaviour]) -> None:
        """`behaviours` is by loopback address."""
        self.port = sandbox.port()
        self.servers = [f"{address}:{self.port}" for address in behaviours]
        self._journal = sandbox.write(f"journal-{self.port}", "")
        pairs = (f"{address}={behaviour}" for address, behaviour in behaviours.items())
        self.child = sandbox.start("tasks", python_module("benches.backends.faulty", self.port, self._journal, *pairs))
        for address in behaviours:
            self.child.wait_until(partial(accepts, self.port, address))

    def arrivals(self) -> Counter[str]:
        """How many requests reached each address."""
        return Counter(address for address, _ in self._entries())

    def deliveries(self) -> Counter[str]:
        """How often each request's body reached a task."""
        return Counter(body for _, body in self._entries() if body)

    def _entries(self) -> list[list[str]]:
        self.child.check_alive()
        return [line.split(" ", 1) for line in self._journal.read_text().splitlines()]


class Task:
    def __init__(self, address: str, behaviour: Behaviour, journal: BinaryIO) -> None:
        self._address = address
        self._behaviour = behaviour
        self._journal = journal
        self._random = random.Random(address)

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, EOFError):
            while not writer.is_closing():
                head = await reader.readuntil(END_OF_HEAD)
                body = await reader.readexactly(content_length(head))
                self._journal.write(b"%s %s\n" % (self._address.encode(), body))
                await self._answer(reader, writer)
        writer.close()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        behaviour = self._behaviour
        if behaviour == Behaviour.FAIL_HALF:
            behaviour = self._random.choice([Behaviour.HEALTHY, Behaviour.ANSWER_500])
        match behaviour:
            case Behaviour.HEALTHY:
                await asyncio.sleep(WORK_SECONDS)
                writer.write(_response("200 OK"))
            case Behaviour.SLOW:
                await asyncio.sleep(WORK_SECONDS * SLOWDOWN)
                writer.write(_response("200 OK"))
            case Behaviour.ANSWER_500:
                writer.write(_response("500 Internal Server Error", "no"))
            case Behaviour.ANSWER_503:
                writer.write(_response("503 Service Unavailable", "no"))
            case Behaviour.HANG:
                # This returns when the proxy closes the connection.
                await reader.read()
            case Behaviour.RESET:
                await asyncio.sleep(WORK_SECONDS)
                writer.write(_response("200 OK")[:-1])
                await asyncio.sleep(RESET_DELAY_SECONDS)
                _reset(writer)


def _response(status: str, body: str = "ok") -> bytes:
    return f"HTTP/1.1 {status}\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()


def _reset(writer: asyncio.StreamWriter) -> None:
    linger_for_no_time = struct.pack("ii", 1, 0)
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger_for_no_time)
    writer.transport.abort()


async def main(port: str, journal_path: str, *pairs: str) -> None:
    with open(journal_path, "ab", buffering=0) as journal:
        servers = []
        for pair in pairs:
            address, behaviour = pair.split("=")
            task = Task(address, Behaviour(behaviour), journal)
            servers.append(await asyncio.start_server(task.serve, address, int(port)))
        await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
