"""The soak scenario: whether berthgate grows while it carries load, and tasks and services come and go."""

import asyncio
import time
from collections.abc import Sequence
from statistics import median

from benches.ecs.fleet import LOADED_HOSTS, Fleet, Replica
from benches.harness.sandbox import BenchError
from benches.harness.usage import Usage
from benches.load.http1 import get
from benches.load.paced import PacedClients
from benches.options import Options
from benches.report import markdown
from benches.report.markdown import Target

PER_SECOND = 2000
VISITS_A_SECOND = 2
SAMPLE_SECONDS = 5
GRACE_SECONDS = 60
MAX_DESCRIPTORS = 900
MAX_LATE_TO_EARLY = 1.10
MEASURES = ("memory, MiB", "descriptors", "metric series")


def run(options: Options, fleet: Fleet) -> list[Target]:
    replica, seconds = fleet.replicas[0], options.soak_seconds
    clients = PacedClients(replica.port, PER_SECOND * seconds, seconds, LOADED_HOSTS)
    with replica.error_context():
        samples = asyncio.run(_drive(clients, replica, seconds))

    # The first quarter is left out: in it pools fill, and the transient services get their first series.
    quarter = max(1, len(samples) // 4)
    early, late = (_medians(part) for part in (samples[quarter : 2 * quarter], samples[-quarter:]))
    causes = "".join(f" {count} {method} {cause}." for (method, cause), count in sorted(clients.failures.items()))
    markdown.section(
        "Soak",
        f"{PER_SECOND * seconds:,} requests in {seconds} s, with {options.services:,} services. A task under load is "
        f"replaced every second, and a service every two.{causes and ' Failures:'}{causes}",
    )
    rows = list(zip(MEASURES, early, late, strict=True))
    markdown.table(
        ["median", "second quarter", "last quarter"], ([what, f"{a:,.1f}", f"{b:,.1f}"] for what, a, b in rows)
    )
    return [
        *(
            Target.at_most(f"Soak: {what.split(',')[0]}, late to early", b / a, MAX_LATE_TO_EARLY)
            for what, a, b in rows
        ),
        Target.at_most("Soak: failed requests", clients.failures.total(), 0, "d"),
    ]


async def _drive(clients: PacedClients, replica: Replica, seconds: int) -> list[tuple[float, ...]]:
    try:
        async with asyncio.timeout(seconds + GRACE_SECONDS):
            load = asyncio.create_task(clients.run())
            samples = await _churn(replica, seconds, load)
            await load
    except TimeoutError as error:
        raise BenchError(f"it did not keep up with {PER_SECOND} requests a second") from error
    return samples


async def _churn(replica: Replica, seconds: int, load: asyncio.Task[None]) -> list[tuple[float, ...]]:
    """Returns a sample for every few seconds, the first and the last among them."""
    usage, start = Usage(replica.child.process.pid), time.monotonic()
    samples: list[tuple[float, ...]] = []
    for second in range(seconds + 1):
        await asyncio.sleep(start + second - time.monotonic())
        if load.done():
            load.result()
        if usage.descriptors() > MAX_DESCRIPTORS:
            raise BenchError(f"it has over {MAX_DESCRIPTORS} descriptors")
        await asyncio.to_thread(_change, replica, second)
        if second % SAMPLE_SECONDS == 0 or second == seconds:
            series = len(await asyncio.to_thread(replica.metrics))
            samples.append((usage.rss_mib(), usage.descriptors(), series))
        if second % 60 == 0:
            values = ", ".join(f"{what}: {value:,.0f}" for what, value in zip(MEASURES, samples[-1], strict=True))
            markdown.progress(f"Soak at {second} s: {values}")
    return samples


def _change(replica: Replica, second: int) -> None:
    hosts = replica.account.churn()
    # A visit gives a service series and a kept connection, which have to go when it does.
    # The answer does not count, since a new service is unknown until the next round.
    for visit in range(VISITS_A_SECOND if hosts else 0):
        get(replica.port, "/", host=hosts[(second * VISITS_A_SECOND + visit) % len(hosts)])


def _medians(samples: Sequence[tuple[float, ...]]) -> list[float]:
    return [median(column) for column in zip(*samples, strict=True)]
