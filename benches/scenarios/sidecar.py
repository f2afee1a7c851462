"""The sidecar scenario: what real servers lose when ECS stops their tasks, with `berthgate sidecar` and without it."""

import asyncio
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TypedDict

from benches.backends.servers import SERVERS, Server
from benches.ecs.agent import Agent, Task
from benches.ecs.stand_in import StandIn
from benches.ecs.watcher import INTERVAL_SECONDS, Watcher, start_watcher
from benches.harness import machine, tls
from benches.harness.sandbox import Sandbox, open_sandbox
from benches.load.http1 import HOST
from benches.load.paced import Kind, PacedClients
from benches.options import BERTHGATE, Options
from benches.report import markdown
from benches.report.markdown import Report, Target

ROLLING = "rolling"
SCALE_IN = "scale-in"
CHANGE_TITLES = {ROLLING: "Rolling deployment", SCALE_IN: "Scaling in"}
WITH = "with"
WITHOUT = "without"
# The tasks that a service has when the change is over.
REMAINING_TASKS = 4
STEP_SECONDS = 2
# An old task stops this long after its successor is listed, so berthgate can always know of a live task.
OVERLAP_SECONDS = INTERVAL_SECONDS + 1
# The default of `sidecar --linger`.
LINGER_SECONDS = 15
# For the last successor to start, and the last task to exit.
SLACK_SECONDS = 4
HTTP_MIX = (Kind.POST, Kind.POST, Kind.POST, Kind.GET)
CONNECTIONS = 40
STARTS_AT_ONCE = 4


class Counts(TypedDict):
    # The applications that got SIGTERM while the load ran.
    stops: int
    sent: int
    # By the kind of request and the cause.
    failures: dict[str, int]
    duplicates: int


class Result(TypedDict):
    version: str
    # By the change, and then by WITH or WITHOUT.
    counts: dict[str, dict[str, Counts]]


@dataclass(frozen=True)
class Trial:
    """A service that is about to change, with a berthgate and clients of its own."""

    change: str
    side: str
    agent: Agent
    # Oldest first.
    tasks: list[Task]
    proxy: Watcher
    clients: PacedClients


def load_seconds(stops: int) -> int:
    return (stops - 1) * STEP_SECONDS + OVERLAP_SECONDS + LINGER_SECONDS + SLACK_SECONDS


def measure(options: Options) -> Iterator[tuple[str, Result]]:
    for name in options.servers:
        markdown.progress(f"Stopping tasks of {name}")
        with open_sandbox() as sandbox:
            counts = asyncio.run(_run_side_by_side(sandbox, options, SERVERS[name]))
        yield name, Result(version=machine.server_version(name), counts=counts)


async def _run_side_by_side(sandbox: Sandbox, options: Options, server: Server) -> dict[str, dict[str, Counts]]:
    aws = StandIn(sandbox, options.binary_of(BERTHGATE), ())
    trials = [
        await _prepare(sandbox, options, aws, server, change, side)
        for change in CHANGE_TITLES
        for side in (WITH, WITHOUT)
    ]
    counted = await asyncio.gather(*(_run(trial, options.task_stops) for trial in trials))
    counts: dict[str, dict[str, Counts]] = {change: {} for change in CHANGE_TITLES}
    for trial, own in zip(trials, counted, strict=True):
        counts[trial.change][trial.side] = own
    return counts


async def _prepare(sandbox: Sandbox, options: Options, aws: StandIn, server: Server, change: str, side: str) -> Trial:
    binary = options.binary_of(BERTHGATE)
    cluster = f"{change}-{side}"
    agent = Agent(sandbox, aws, binary, cluster, server, with_sidecar=side == WITH)
    count = REMAINING_TASKS + (options.task_stops if change == SCALE_IN else 0)
    tasks: list[Task] = []
    # A few at a time, so that no health check times out on a server that is still loading.
    while len(tasks) < count:
        tasks += await asyncio.gather(*(agent.start_task() for _ in range(min(STARTS_AT_ONCE, count - len(tasks)))))

    # berthgate starts last. A task that joined later would make it probe before POSTs, as it does in a deployment.
    certificate = tls.make_certificate(sandbox, HOST, f"{cluster}.pem") if server.grpc else None
    extra = {"certificates": [{"cert_file": str(certificate)}]} if certificate else {}
    proxy = start_watcher(sandbox, cluster, binary, aws, cluster, extra)
    proxy.wait_for_backends(count)

    seconds = load_seconds(options.task_stops)
    mix = (Kind.GRPC,) if server.grpc else HTTP_MIX
    context = tls.client(certificate, "h2") if certificate else None
    clients = PacedClients(
        proxy.port, mix, server.per_second * seconds, seconds, CONNECTIONS, tls=context, burst=server.burst
    )
    return Trial(change, side, agent, tasks, proxy, clients)


async def _run(trial: Trial, stops: int) -> Counts:
    _, load_ended = await asyncio.gather(_change(trial, stops), _load(trial))
    trial.proxy.child.check_alive()
    deliveries = trial.agent.deliveries()
    if unseen := trial.clients.accepted - deliveries.keys():
        raise trial.proxy.child.error(f"reported success for {len(unseen)} requests that no task recorded")
    return Counts(
        stops=sum(moment < load_ended for moment in trial.agent.terminations),
        sent=trial.clients.sent.total(),
        failures={f"{kind}, {cause}": count for (kind, cause), count in trial.clients.failures.items()},
        duplicates=sum(count > 1 for count in deliveries.values()),
    )


async def _load(trial: Trial) -> float:
    """Returns when it ended, by the monotonic clock."""
    with trial.proxy.error_context():
        await trial.clients.run()
    return time.monotonic()


async def _change(trial: Trial, stops: int) -> None:
    async def stop_oldest(number: int) -> None:
        await asyncio.sleep(number * STEP_SECONDS)
        if trial.change == ROLLING:
            trial.tasks.append(await trial.agent.start_task())
        await asyncio.sleep(OVERLAP_SECONDS)
        await trial.agent.stop_task(trial.tasks.pop(0))

    await asyncio.gather(*map(stop_oldest, range(stops)))


def report(results: Mapping[str, Result]) -> Report:
    rows = []
    sides: dict[str, list[Counts]] = {WITH: [], WITHOUT: []}
    for name in SERVERS:
        if name not in results:
            continue
        for change, title in CHANGE_TITLES.items():
            counts = results[name]["counts"][change]
            rows.append([f"{name} {results[name]['version']}", title, *_cells([counts[WITH]], [counts[WITHOUT]])])
            for side, all_counts in sides.items():
                all_counts.append(counts[side])
    rows.append(["All", "", *_cells(sides[WITH], sides[WITHOUT])])
    text = (
        "Stops and requests are those with the sidecar, and the run without it has the same plan. "
        "The last two columns hold the failed requests and, after a slash, those delivered twice."
    )
    header = ["Server", "Change", "Stops", "Requests", "With the sidecar", "Without it"]
    targets = [
        Target.at_most("Failed requests with the sidecar", _failed(sides[WITH]), 0, "d"),
        Target.at_most(
            "Requests delivered twice, with it or without", _duplicates(sides[WITH] + sides[WITHOUT]), 0, "d"
        ),
    ]
    return Report([text, markdown.table(header, rows, labels=2), markdown.verdicts(targets)], targets)


def _cells(with_sidecar: list[Counts], without: list[Counts]) -> list[str]:
    return [
        str(sum(counts["stops"] for counts in with_sidecar)),
        f"{sum(counts['sent'] for counts in with_sidecar):,}",
        *(f"{_failed(side):,} / {_duplicates(side):,}" for side in (with_sidecar, without)),
    ]


def _failed(trials: list[Counts]) -> int:
    return sum(sum(counts["failures"].values()) for counts in trials)


def _duplicates(trials: list[Counts]) -> int:
    return sum(counts["duplicates"] for counts in trials)
