"""A task's gRPC connection, over HTTP/2 without TLS.

It stops as RFC 9113 advises. A first GOAWAY warns the client, a PING waits for the calls that are on their way, and a
second GOAWAY names the last call that will be answered.

grpcio's server would not do here. It answers the calls that arrive between the two with CANCELLED, which no proxy may
retry, so it loses calls whatever is in front of it.
"""

import asyncio

from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import DataReceived, PingAckReceived, RequestReceived, StreamEnded, StreamReset
from hyperframe.frame import GoAwayFrame

from benches.backends.task.state import WORK_SECONDS, Connection, TaskState
from benches.load.traffic import GRPC_PREFIX, grpc_frame

HIGHEST_STREAM = 2**31 - 1


class GrpcConnection(Connection):
    def __init__(self, task: TaskState) -> None:
        super().__init__(task)
        self._h2 = H2Connection(H2Configuration(client_side=False, validate_inbound_headers=False))
        self._h2.initiate_connection()
        # The body so far of each call that has yet to be answered.
        self._calls: dict[int, bytes] = {}
        self._last_stream = HIGHEST_STREAM

    def wind_down(self) -> None:
        self._send_goaway()
        self._h2.ping(b"stopping")
        self._flush()

    def data_received(self, data: bytes) -> None:
        for event in self._h2.receive_data(data):
            match event:
                case RequestReceived(stream_id=stream) if stream <= self._last_stream:
                    self._calls[stream] = b""
                case DataReceived(stream_id=stream) if stream in self._calls:
                    self._calls[stream] += event.data
                    self._h2.acknowledge_received_data(event.flow_controlled_length, stream)
                case StreamEnded(stream_id=stream) if stream in self._calls:
                    self.task.deliveries.write(self._calls[stream][GRPC_PREFIX:] + b"\n")
                    asyncio.get_running_loop().call_later(WORK_SECONDS, self._answer, stream)
                case StreamReset(stream_id=stream):
                    self._calls.pop(stream, None)
                case PingAckReceived():
                    self._last_stream = self._h2.highest_inbound_stream_id
                    self._send_goaway()
        self._flush()

    def _answer(self, stream: int) -> None:
        if self._calls.pop(stream, None) is None:
            return
        self._h2.send_headers(stream, [(":status", "200"), ("content-type", "application/grpc")])
        self._h2.send_data(stream, grpc_frame(b"ok"))
        self._h2.send_headers(stream, [("grpc-status", "0")], end_stream=True)
        self._flush()

    def _send_goaway(self) -> None:
        # After a GOAWAY of its own making, the h2 library would refuse to answer the calls in flight.
        self.transport.write(self._h2.data_to_send() + GoAwayFrame(last_stream_id=self._last_stream).serialize())

    def _flush(self) -> None:
        self.transport.write(self._h2.data_to_send())
        if self._last_stream != HIGHEST_STREAM and not self._calls:
            self.transport.close()
