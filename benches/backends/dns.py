"""dnsmasq, standing in for Cloud Map's DNS records."""

import signal
from collections.abc import Iterable

from benches.harness.sandbox import LOOPBACK, Sandbox, accepts

NAME = "app.bench.internal"
TTL_SECONDS = 1


class Dns:
    def __init__(self, sandbox: Sandbox, addresses: Iterable[str]) -> None:
        self._sandbox = sandbox
        port = sandbox.port()
        self.server = f"{LOOPBACK}:{port}"
        self._write(addresses)
        command = [
            "dnsmasq",
            # Also keeps the user's id, without which the scratch directory cannot be read.
            "--no-daemon",
            "--conf-file=/dev/null",
            "--no-resolv",
            "--no-hosts",
            "--bind-interfaces",
            f"--listen-address={LOOPBACK}",
            f"--port={port}",
            "--local=/internal/",
            f"--local-ttl={TTL_SECONDS}",
            f"--addn-hosts={sandbox.directory / 'hosts'}",
        ]
        self._child = sandbox.start("dnsmasq", command)
        self._child.wait_until(lambda: accepts(port))

    def publish(self, addresses: Iterable[str]) -> None:
        self._child.check_alive()
        self._write(addresses)
        self._child.process.send_signal(signal.SIGHUP)

    def _write(self, addresses: Iterable[str]) -> None:
        self._sandbox.write("hosts", "".join(f"{address} {NAME}\n" for address in addresses))
