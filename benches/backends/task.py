"""A stand-in ECS task, run as a process of its own: `task.py ADDRESS PORT POSTS CONNECTIONS`.

It appends each POST's body to the file POSTS before it answers, and one byte for each connection to CONNECTIONS.
Both are unbuffered, so SIGKILL loses nothing. On SIGTERM it does what most servers do: it stops
accepting, closes idle connections, and answers the requests that it has with `Connection: close`.
"""

import asyncio
import signal
import sys
from typing import BinaryIO

# Long enough that a stop finds requests in flight.
WORK_SECONDS = 0.002
STOP_SECONDS = 2
RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n%s\r\nok"


class Task:
    def __init__(self, posts: BinaryIO, accepted: BinaryIO) -> None:
        self.posts = posts
        self.accepted = accepted
        self.connections: set[Connection] = set()
        self.stopping = asyncio.Event()

    async def serve(self, address: str, port: int) -> None:
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGTERM, self.stopping.set)
        server = await loop.create_server(lambda: Connection(self), address, port, backlog=512)
        await self.stopping.wait()

        server.close()
        for connection in list(self.connections):
            if connection.idle:
                connection.transport.close()
        deadline = loop.time() + STOP_SECONDS
        while True:
            # Sleeping first lets a connection that was accepted just now be counted.
            await asyncio.sleep(0.05)
            if not self.connections or loop.time() > deadline:
                return


class Connection(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self, task: Task) -> None:
        self._task = task
        self._buffer = b""
        # A new connection is not idle: its first request is on the way.
        self.idle = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport
        self._task.connections.add(self)
        self._task.accepted.write(b".")

    def connection_lost(self, exc: Exception | None) -> None:
        self._task.connections.discard(self)

    def data_received(self, data: bytes) -> None:
        self.idle = False
        self._buffer += data
        head, complete, body = self._buffer.partition(b"\r\n\r\n")
        length = int(head.lower().partition(b"\r\ncontent-length:")[2].partition(b"\r\n")[0] or 0) if complete else 0
        if not complete or len(body) < length:
            return
        self._buffer = body[length:]
        if head.startswith(b"POST "):
            self._task.posts.write(body[:length] + b"\n")
        asyncio.get_running_loop().call_later(WORK_SECONDS, self._answer)

    def _answer(self) -> None:
        if self._task.stopping.is_set():
            self.transport.write(RESPONSE % b"Connection: close\r\n")
            self.transport.close()
        else:
            self.transport.write(RESPONSE % b"")
            self.idle = True


def main(address: str, port: str, posts_path: str, connections_path: str) -> None:
    with open(posts_path, "ab", buffering=0) as posts, open(connections_path, "ab", buffering=0) as accepted:
        asyncio.run(Task(posts, accepted).serve(address, int(port)))


if __name__ == "__main__":
    main(*sys.argv[1:])
