"""A replica of berthgate that watches one small cluster of the stand-in, with the default settings."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benches.ecs.stand_in import StandIn
from benches.harness.sandbox import LOOPBACK, Sandbox
from benches.load.http1 import get, is_ok
from benches.proxies import berthgate
from benches.proxies.proxy import Proxy

# The default `discovery.interval`.
INTERVAL_SECONDS = 5


@dataclass(frozen=True)
class Watcher(Proxy):
    admin: int

    def overview(self) -> Any:
        """What `/api/routes` shows."""
        with self.error_context():
            return json.loads(get(self.admin, "/api/routes", host=f"{LOOPBACK}:{self.admin}").body)

    def wait_for_backends(self, count: int) -> None:
        self.child.wait_until(lambda: is_ok(self.admin, "/readyz", host=f"{LOOPBACK}:{self.admin}"))
        self.child.wait_until(lambda: sum(len(it["backends"]) for it in self.overview()["upstreams"]) == count)


def start_watcher(
    sandbox: Sandbox, name: str, binary: Path, aws: StandIn, cluster: str, extra: Mapping[str, object] | None = None
) -> Watcher:
    """`extra` holds more keys for the file."""
    port = sandbox.port()
    admin = sandbox.port()
    settings = {"discovery": {"ecs": {"clusters": [cluster]}}, **(extra or {})}
    child = berthgate.launch(sandbox, name, binary, settings, (), port=port, admin=admin, aws=aws.endpoint)
    return Watcher(name, port, child, admin)
