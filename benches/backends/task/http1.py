"""A task's HTTP/1.1 connection. In a stop it closes if it is idle, and otherwise answers with `Connection: close`."""

import asyncio

from benches.backends.task.state import WORK_SECONDS, Connection, TaskState
from benches.load.http1 import END_OF_HEAD, content_length, header

RESPONSE = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n%s\r\nok"


class Http1Connection(Connection):
    def __init__(self, task: TaskState) -> None:
        super().__init__(task)
        self._buffer = b""
        # A new connection is not idle: its first request is on the way.
        self._idle = False

    def wind_down(self) -> None:
        if self._idle:
            self.transport.close()

    def data_received(self, data: bytes) -> None:
        self._idle = False
        self._buffer += data
        body = _whole_body(self._buffer)
        if body is None:
            return
        self._buffer = b""
        if body:
            self.task.deliveries.write(body + b"\n")
        asyncio.get_running_loop().call_later(WORK_SECONDS, self._answer)

    def _answer(self) -> None:
        if self.task.stopping:
            self.transport.write(RESPONSE % b"Connection: close\r\n")
            self.transport.close()
        else:
            self.transport.write(RESPONSE % b"")
            self._idle = True


def _whole_body(request: bytes) -> bytes | None:
    """Returns None until all of the request is there."""
    head, complete, rest = request.partition(END_OF_HEAD)
    if not complete:
        return None
    if header(head, "Transfer-Encoding") != "chunked":
        return rest if len(rest) >= content_length(head) else None
    # No body here has a line break, so lines of sizes and lines of data take turns.
    return b"".join(rest.split(b"\r\n")[1::2]) if rest.endswith(END_OF_HEAD) else None
