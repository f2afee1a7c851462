"""An HTTP/2 client connection over TLS, with one request at a time."""

import asyncio
import ssl
from contextlib import suppress
from dataclasses import dataclass, field

from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived, Event, ResponseReceived, StreamEnded, StreamReset, TrailersReceived
from hyperframe.frame import Frame, GoAwayFrame

from benches.harness.sandbox import LOOPBACK, BenchError
from benches.load.http1 import HOST, Request

FRAME_HEAD = 9


@dataclass
class Response:
    # The trailers are among them.
    headers: dict[str, str] = field(default_factory=dict)
    body: bytes = b""


class Connection:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._writer = writer
        self._h2 = H2Connection(H2Configuration(validate_outbound_headers=False, validate_inbound_headers=False))
        self._h2.initiate_connection()
        self._events: asyncio.Queue[Event | ConnectionError] = asyncio.Queue()
        self._going_away = False
        # It reads between requests too, as a browser does, and so learns of a GOAWAY before it sends the next.
        self._reading = asyncio.create_task(self._read(reader))

    @staticmethod
    async def open(port: int, tls: ssl.SSLContext) -> "Connection":
        reader, writer = await asyncio.open_connection(LOOPBACK, port, ssl=tls, server_hostname=HOST)
        if writer.get_extra_info("ssl_object").selected_alpn_protocol() != "h2":
            raise BenchError("it did not choose HTTP/2")
        return Connection(reader, writer)

    def usable(self) -> bool:
        return not (self._going_away or self._reading.done())

    async def close(self) -> None:
        self._reading.cancel()
        self._writer.transport.abort()
        with suppress(asyncio.CancelledError):
            await self._reading

    async def exchange(self, request: Request) -> Response:
        """Raises ConnectionError if the stream or the connection ends before the response does."""
        self._send(request)
        response = Response()
        while True:
            match await self._events.get():
                case ResponseReceived(headers=headers) | TrailersReceived(headers=headers):
                    response.headers.update((name.decode(), value.decode()) for name, value in headers)
                case DataReceived(data=data):
                    response.body += data
                case StreamEnded():
                    return response
                case StreamReset(stream_id=stream) if stream == self._h2.highest_outbound_stream_id:
                    raise ConnectionResetError("the stream was reset")
                case ConnectionError() as error:
                    raise error

    def _send(self, request: Request) -> None:
        method = "POST" if request.body else "GET"
        headers = {":method": method, ":scheme": "https", ":authority": request.host, ":path": request.path}
        headers.update(request.headers)
        if request.body and not request.chunked:
            headers["content-length"] = str(len(request.body))
        stream = self._h2.get_next_available_stream_id()
        self._h2.send_headers(stream, list(headers.items()), end_stream=not request.body)
        if request.body:
            self._h2.send_data(stream, request.body, end_stream=True)
        self._writer.write(self._h2.data_to_send())

    async def _read(self, reader: asyncio.StreamReader) -> None:
        try:
            while True:
                head = await reader.readexactly(FRAME_HEAD)
                frame, length = Frame.parse_frame_header(memoryview(head))
                payload = await reader.readexactly(length)
                # After a GOAWAY, the h2 library would refuse the rest of a response that is on its way.
                if isinstance(frame, GoAwayFrame):
                    self._going_away = True
                else:
                    self._receive(head + payload)
        except (OSError, EOFError):
            pass
        finally:
            self._events.put_nowait(ConnectionError("the connection closed"))

    def _receive(self, frame: bytes) -> None:
        for event in self._h2.receive_data(frame):
            if isinstance(event, DataReceived):
                self._h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            self._events.put_nowait(event)
        self._writer.write(self._h2.data_to_send())
