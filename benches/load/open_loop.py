"""HTTP/1.1 clients that send each request when it is due, however many are unanswered. They never retry."""

import asyncio
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

from benches.harness.sandbox import LOOPBACK, BenchError
from benches.load.http1 import HOST
from benches.load.paced import Http1Connection, Kind

MIX = (Kind.GET, Kind.GET, Kind.GET, Kind.GET, Kind.POST)
TIMEOUT_SECONDS = 2
# A request that is sent later than this shows that the machine cannot keep up.
MAX_LATE_SECONDS = 1
MAX_CONNECTS = 4000


@dataclass(frozen=True)
class Outcome:
    kind: Kind
    label: str
    # From when it was due until it was answered or had failed.
    seconds: float
    failure: str | None


class Totals(TypedDict):
    sent: int
    # By cause.
    failures: dict[str, int]
    failed_gets: int
    # The POSTs that reached the tasks more than once.
    duplicates: int
    p99_ms: float


class OpenLoopClients:
    """The ports, which are replicas of one proxy, take turns."""

    def __init__(self, ports: Sequence[int], per_second: int, seconds: float) -> None:
        self._ports = ports
        self._per_second = per_second
        self._requests = round(per_second * seconds)
        self._idle: dict[int, list[Http1Connection]] = {port: [] for port in ports}
        self._connects = 0
        self.outcomes: list[Outcome] = []

    async def run(self) -> None:
        start = time.monotonic()
        try:
            async with asyncio.TaskGroup() as requests:
                for number in range(self._requests):
                    due = start + number / self._per_second
                    await asyncio.sleep(due - time.monotonic())
                    self._check_limits(due)
                    requests.create_task(self._send(number, due))
        except* BenchError as errors:
            raise errors.exceptions[0] from None
        finally:
            for connections in self._idle.values():
                await asyncio.gather(*(connection.close() for connection in connections))

    def _check_limits(self, due: float) -> None:
        if time.monotonic() - due > MAX_LATE_SECONDS:
            raise BenchError(f"the clients fell over {MAX_LATE_SECONDS} s behind, so the machine is too busy")
        if self._connects > MAX_CONNECTS:
            raise BenchError(f"the clients had to open over {MAX_CONNECTS} connections")

    async def _send(self, number: int, due: float) -> None:
        kind = MIX[number % len(MIX)]
        label = f"{kind}:{number}"
        try:
            async with asyncio.timeout(TIMEOUT_SECONDS):
                failure = await self._ask(self._ports[number % len(self._ports)], kind, label)
        except TimeoutError:
            failure = "timeout"
        except (OSError, EOFError):
            failure = "closed"
        self.outcomes.append(Outcome(kind, label, time.monotonic() - due, failure))

    async def _ask(self, port: int, kind: Kind, label: str) -> str | None:
        connection = await self._take_connection(port)
        try:
            failure = await connection.ask(kind, HOST, label.encode())
        except BaseException:
            await connection.close()
            raise
        self._idle[port].append(connection)
        return failure

    async def _take_connection(self, port: int) -> Http1Connection:
        while self._idle[port]:
            connection = self._idle[port].pop()
            if connection.usable():
                return connection
            await connection.close()
        self._connects += 1
        return Http1Connection(*await asyncio.open_connection(LOOPBACK, port))


def totals(outcomes: Sequence[Outcome], deliveries: Counter[str]) -> Totals:
    """`deliveries` says how often each body reached a task."""
    accepted = {outcome.label for outcome in outcomes if outcome.kind == Kind.POST and not outcome.failure}
    if unseen := accepted - deliveries.keys():
        raise BenchError(f"{len(unseen)} POSTs succeeded that no task recorded")
    times = sorted(outcome.seconds for outcome in outcomes)
    return Totals(
        sent=len(outcomes),
        failures=dict(Counter(outcome.failure for outcome in outcomes if outcome.failure)),
        failed_gets=sum(1 for outcome in outcomes if outcome.failure and outcome.kind == Kind.GET),
        duplicates=sum(count > 1 for count in deliveries.values()),
        p99_ms=1000 * times[len(times) * 99 // 100],
    )


def failed_percent(counted: Totals) -> float:
    return 100 * sum(counted["failures"].values()) / counted["sent"]
