"""What a proxy is asked to do beyond forwarding, said once for all of them."""

from dataclasses import dataclass
from pathlib import Path

KIB = 2**10
MIB = 2**20
COMPRESSED_TYPES = "application/json application/javascript text/css text/plain"
# With `failover`, a peer gives up on a task in time to ask another before the client leaves.
FAILOVER_TIMEOUT_MS = 1500
FORWARDED = ("X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port", "X-Request-Id")


@dataclass(frozen=True)
class Features:
    # Clients speak TLS, and are shown this.
    certificate: Path | None = None
    # The origin speaks TLS, and has to show this.
    trusted: Path | None = None
    access_log: Path | None = None
    # The origin speaks HTTP/2 without TLS, and the requests are gRPC calls.
    grpc: bool = False
    websocket: bool = False
    # JSON and text are compressed for clients that accept it.
    compress: bool = False
    # The requests a second that one client address may send, or 0 for no limit.
    rate_limit: int = 0
    # A peer steers around a bad task, and sends a GET that failed to another. berthgate is given no option for this.
    failover: bool = False
    workers: int = 1
    # The peers size their buffers for these bodies. berthgate has no such setting.
    download: int = KIB
    upload: int = 0


PLAIN = Features()
