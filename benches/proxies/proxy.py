"""Starts any of the proxies in front of one origin, on the proxy's core."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, BenchError, Child, Sandbox
from benches.options import HAPROXY, NGINX, RELAY, Options
from benches.proxies import berthgate, haproxy, nginx
from benches.proxies.features import PLAIN, Features


@dataclass(frozen=True)
class Proxy:
    name: str
    port: int
    child: Child

    @contextmanager
    def error_context(self) -> Iterator[None]:
        """Adds the proxy's name and output to an error."""
        try:
            yield
        except (BenchError, OSError) as error:
            raise self.child.error(f"failed: {error}") from error


def start_proxy(
    sandbox: Sandbox,
    name: str,
    options: Options,
    origin_port: int,
    features: Features = PLAIN,
    cores: Sequence[int] = (),
) -> Proxy:
    port = sandbox.port()
    origin = f"{LOOPBACK}:{origin_port}"
    cores = cores or machine.proxy_cores()
    if name == NGINX:
        child = nginx.start_proxy(sandbox, port, [origin], cores, features)
    elif name == HAPROXY:
        child = haproxy.start(sandbox, port, f"server origin {origin}", cores, features)
    elif name == RELAY:
        child = haproxy.start_relay(sandbox, port, origin, cores)
    else:
        child = berthgate.start(sandbox, name, options.binary_of(name), port, {"servers": [origin]}, cores, features)
    return Proxy(name, port, child)
