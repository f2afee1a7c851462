"""A service's tasks, their DNS records, and a rolling deployment that the records trail."""

import asyncio
import signal
from collections import Counter
from collections.abc import Callable
from functools import partial

from benches.backends.dns import Dns
from benches.harness.sandbox import Child, Sandbox, accepts, python_module

TASKS = 4
ROLLS = 3
LAG_SECONDS = 5
# An old task stops this long after DNS shows its successor, so a proxy can always know of a live task.
OVERLAP_SECONDS = 3
STEP_SECONDS = 1.5
ROLL_SECONDS = (TASKS * ROLLS - 1) * STEP_SECONDS + LAG_SECONDS + OVERLAP_SECONDS + LAG_SECONDS


class Service:
    def __init__(self, sandbox: Sandbox) -> None:
        self._sandbox = sandbox
        self._deliveries = sandbox.write("deliveries", "")
        self._connections = sandbox.write("connections", "")
        self.http_port = sandbox.port()
        self.grpc_port = sandbox.port()
        self._listed = [_address(number) for number in range(TASKS)]
        self._tasks = {address: self._start(address) for address in self._listed}
        for address, task in self._tasks.items():
            task.wait_until(partial(accepts, self.http_port, address))
        self.dns = Dns(sandbox, self._listed)

    def listed(self, port: int) -> list[str]:
        return [f"{address}:{port}" for address in self._listed]

    def deliveries(self) -> Counter[str]:
        """How often each request's body reached a task."""
        return Counter(self._deliveries.read_text().splitlines())

    def connections(self) -> int:
        return self._connections.stat().st_size

    async def roll(self, stop: signal.Signals, on_dns_change: Callable[[], None]) -> None:
        def publish() -> None:
            self.dns.publish(self._listed)
            on_dns_change()

        async def replace(number: int) -> None:
            old = _address(number)
            new = _address(number + TASKS)
            await asyncio.sleep(number * STEP_SECONDS)
            self._tasks[new] = self._start(new)
            await asyncio.sleep(LAG_SECONDS)
            self._tasks[new].check_alive()
            self._listed.append(new)
            publish()

            await asyncio.sleep(OVERLAP_SECONDS)
            self._tasks[old].check_alive()
            self._tasks[old].process.send_signal(stop)
            await asyncio.sleep(LAG_SECONDS)
            self._listed.remove(old)
            publish()

        await asyncio.gather(*map(replace, range(TASKS * ROLLS)))

    def _start(self, address: str) -> Child:
        arguments = [address, self.http_port, self.grpc_port, self._deliveries, self._connections]
        return self._sandbox.start(f"task-{address}", python_module("benches.backends.task", *arguments))


def _address(number: int) -> str:
    return f"127.0.10.{number + 1}"
