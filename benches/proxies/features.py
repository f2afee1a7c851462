"""What a proxy is asked to do beyond forwarding, said once for all of them."""

from dataclasses import dataclass
from pathlib import Path

KIB, MIB = 2**10, 2**20
FORWARDED = ("X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-Port", "X-Request-Id")


@dataclass(frozen=True)
class Features:
    # Clients speak TLS, and are shown this.
    certificate: Path | None = None
    # The origin speaks TLS, and has to show this.
    trusted: Path | None = None
    access_log: Path | None = None
    # The peers size their buffers for these bodies. berthgate has no such setting.
    download: int = KIB
    upload: int = 0


PLAIN = Features()
