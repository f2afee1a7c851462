"""The workloads of the CPU scenario, with their targets."""

from dataclasses import dataclass
from enum import Enum, auto

from benches.proxies.features import KIB, MIB


class Client(Enum):
    KEPT = auto()
    RECONNECTING = auto()
    HTTP2 = auto()


@dataclass(frozen=True)
class Workload:
    title: str
    # Of berthgate's CPU for a request to the better peer's.
    max_ratio: float
    download: int = KIB
    upload: int = 0
    client: Client = Client.KEPT
    connections: int = 64
    tls: bool = False
    tls_origin: bool = False
    log: bool = False


BASIC = "1k"
WORKLOADS = {
    BASIC: Workload("1 KiB", 0.95),
    "log": Workload("1 KiB, access log", 0.90, log=True),
    "100k": Workload("100 KiB down", 0.95, download=100 * KIB),
    "10m": Workload("10 MiB down", 0.95, download=10 * MIB, connections=8),
    "up": Workload("1 MiB up", 0.95, upload=MIB, connections=8),
    "tls": Workload("HTTP/1.1 over TLS", 0.95, tls=True),
    "tls-origin": Workload("TLS to the origin", 0.95, tls_origin=True),
    "connect": Workload("New connections", 1.00, client=Client.RECONNECTING, connections=8),
    "handshake": Workload("New TLS connections", 1.00, client=Client.RECONNECTING, connections=8, tls=True),
    "h2": Workload("HTTP/2 over TLS", 1.50, client=Client.HTTP2, tls=True),
}
