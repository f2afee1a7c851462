"""The soak scenario: whether berthgate grows while it carries load, and tasks and services come and go."""

import asyncio
import time
from collections.abc import Sequence
from statistics import median
from typing import TypedDict

from benches.ecs.fleet import LOADED_HOSTS, Fleet, Replica
from benches.harness.sandbox import BenchError
from benches.harness.usage import Usage
from benches.load.http1 import get
from benches.load.paced import Kind, PacedClients
from benches.options import Options
from benches.report import markdown
from benches.report.markdown import Report, Target

PER_SECOND = 2000
MIX = [Kind.POST, *[Kind.GET] * 4]
CONNECTIONS = 32
VISITS_A_SECOND = 2
SAMPLE_SECONDS = 5
GRACE_SECONDS = 60
MAX_DESCRIPTORS = 900
MAX_LATE_TO_EARLY = 1.10
MEASURES = ("Memory in MiB", "Descriptors", "Metric series")


class Result(TypedDict):
    services: int
    seconds: int
    # By kind and cause.
    failures: dict[str, int]
    # Each of `MEASURES`, every few seconds.
    samples: dict[str, Sequence[float]]


def measure(options: Options, fleet: Fleet) -> Result:
    replica = fleet.replicas[0]
    seconds = options.soak_seconds
    clients = PacedClients(replica.port, MIX, PER_SECOND * seconds, seconds, CONNECTIONS, LOADED_HOSTS)
    with replica.error_context():
        samples = asyncio.run(_drive(clients, replica, seconds))
    return Result(
        services=options.services,
        seconds=seconds,
        failures={f"{kind} {cause}": count for (kind, cause), count in clients.failures.items()},
        samples=dict(zip(MEASURES, zip(*samples, strict=True), strict=True)),
    )


def report(result: Result) -> Report:
    rows = []
    targets = [Target.at_most("Failed requests", sum(result["failures"].values()), 0, "d")]
    for what, values in result["samples"].items():
        # The first quarter is left out: in it pools fill, and the transient services get their first series.
        quarter = max(1, len(values) // 4)
        early = median(values[quarter : 2 * quarter])
        late = median(values[-quarter:])
        rows.append([what, f"{early:,.1f}", f"{late:,.1f}"])
        targets.append(Target.at_most(f"{what}, late to early", late / early, MAX_LATE_TO_EARLY))
    seconds = result["seconds"]
    text = f"The soak sent {PER_SECOND * seconds:,} requests in {seconds} s, with {result['services']:,} services."
    table = markdown.table(["Median", "Second quarter", "Last quarter"], rows)
    return Report([text, table, markdown.verdicts(targets)], targets)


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
    usage = Usage(replica.child.process.pid)
    start = time.monotonic()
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
    hosts = replica.account.cluster.churn()
    # A visit gives a service series and a kept connection, which have to go when it does.
    # The answer does not count, since a new service is unknown until the next round.
    for visit in range(VISITS_A_SECOND if hosts else 0):
        get(replica.port, "/", host=hosts[(second * VISITS_A_SECOND + visit) % len(hosts)])
