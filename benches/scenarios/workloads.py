"""The workloads of the CPU scenario, with their targets."""

from dataclasses import dataclass
from enum import Enum, auto

from benches.load.traffic import (
    CHUNKED_POST,
    GRPC_CALL,
    IMAGE,
    JSON_AS_GZIP,
    LARGE_POST,
    SMALL_GET,
    SMALL_POST,
    Traffic,
    download,
)
from benches.proxies.features import KIB, MIB


class Client(Enum):
    KEEP_ALIVE = auto()
    RECONNECTING = auto()
    HTTP2 = auto()
    GRPC = auto()
    WEBSOCKET = auto()


@dataclass(frozen=True)
class Workload:
    title: str
    # Of berthgate's CPU for a request to the better peer's.
    max_ratio: float
    traffic: Traffic = SMALL_GET
    client: Client = Client.KEEP_ALIVE
    connections: int = 64
    tls: bool = False
    tls_origin: bool = False
    log: bool = False
    compress: bool = False


BASIC = "1k"
WORKLOADS = {
    BASIC: Workload("1 KiB", 0.95),
    "log": Workload("1 KiB, access log", 0.90, log=True),
    "post": Workload("POST", 0.95, SMALL_POST),
    "chunked": Workload("Chunked POST", 0.95, CHUNKED_POST),
    "100k": Workload("100 KiB down", 0.95, download(100 * KIB)),
    "10m": Workload("10 MiB down", 0.95, download(10 * MIB), connections=8),
    "up": Workload("1 MiB up", 0.95, LARGE_POST, connections=8),
    "tls": Workload("HTTP/1.1 over TLS", 0.95, tls=True),
    "tls-origin": Workload("TLS to the origin", 0.95, tls_origin=True),
    "connect": Workload("New connections", 1.00, client=Client.RECONNECTING, connections=8),
    "handshake": Workload("New TLS connections", 1.00, client=Client.RECONNECTING, connections=8, tls=True),
    "h2": Workload("HTTP/2 GET over TLS", 1.00, client=Client.HTTP2, tls=True),
    "h2-post": Workload("HTTP/2 POST over TLS", 1.00, SMALL_POST, Client.HTTP2, tls=True),
    "grpc": Workload("Unary gRPC over TLS", 1.00, GRPC_CALL, Client.GRPC, tls=True),
    "image": Workload("Image, compression on", 0.95, IMAGE, compress=True),
    # With more connections, a proxy would still be compressing long after its slice of time had ended.
    "gzip": Workload("20 KB of JSON as gzip", 0.95, JSON_AS_GZIP, connections=8, compress=True),
    "websocket": Workload("WebSocket message", 1.00, client=Client.WEBSOCKET),
}
