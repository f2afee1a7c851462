"""The rollback scenario: how soon two replicas catch a revision that fails half of its requests, and at what cost."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

from benches.backends.faulty import Behaviour, Tasks
from benches.ecs.stand_in import StandIn
from benches.ecs.watcher import Watcher, start_watcher
from benches.harness.sandbox import Sandbox, open_sandbox
from benches.load import open_loop
from benches.load.http1 import HOST
from benches.load.open_loop import OpenLoopClients, Totals, failed_percent
from benches.options import BERTHGATE, Options
from benches.report import markdown
from benches.report.markdown import Report, Target

CLUSTER = "bench"
SERVICE = "app"
# The values of `rollout`.
ROLLOUTS: dict[str, dict[str, object]] = {
    "steps": {"steps": [5, 25, 50], "rollback": True},
    "no-steps": {"rollback": True},
}
TITLES = {"steps": "With steps", "no-steps": "Without steps"}
REPLICAS = 2
PER_SECOND = 160
OLD_ADDRESSES = [f"127.0.13.{number}" for number in range(1, 5)]
NEW_ADDRESSES = [f"127.0.14.{number}" for number in range(1, 5)]
WARM_UP_SECONDS = 5
# With no health check, ECS stops the old tasks when the new ones have run for this long.
HEALTHY_AFTER_SECONDS = 40
# The new tasks go on running for this long after the call, so the replicas have to keep traffic off them.
ROLLBACK_SECONDS = 30
POLL_SECONDS = 0.25
MAX_SECONDS_TO_CALL = 30
MAX_FAILED_PERCENT = 1


class Sighting(TypedDict):
    """The first problem in which a replica named the new revision."""

    seconds: float
    problem: str


class Counts(Totals):
    # Like all times here, it counts from the start of the new tasks. It is None if there was no call.
    call_seconds: float | None
    # For each replica.
    sightings: list[Sighting | None]
    new_task_requests: int


# By the name in ROLLOUTS.
Result = dict[str, Counts]


@dataclass(frozen=True)
class Service:
    """An ECS service in a stand-in of its own. The harness starts and stops its tasks in the scheduler's place."""

    aws: StandIn
    tasks: Tasks

    def define(self) -> str:
        definition: str = self.aws.ask("define", family=SERVICE, port=self.tasks.port)
        return definition

    def run_tasks(self, definition: str, addresses: Sequence[str]) -> list[str]:
        return [
            self.aws.ask("run_task", cluster=CLUSTER, service=SERVICE, definition=definition, ip=address)
            for address in addresses
        ]

    def ask(self, command: str, **arguments: object) -> Any:
        return self.aws.ask(command, cluster=CLUSTER, service=SERVICE, **arguments)

    def finish_deployment(self, stopped_tasks: Sequence[str]) -> None:
        for task in stopped_tasks:
            self.aws.ask("stop_task", id=task)
        self.ask("finish_deployment")


@dataclass(frozen=True)
class Trial:
    service: Service
    old_tasks: list[str]
    replicas: list[Watcher]

    def clients(self, seconds: int) -> OpenLoopClients:
        return OpenLoopClients([replica.port for replica in self.replicas], PER_SECOND, seconds)


def measure(options: Options) -> Result:
    markdown.progress("Deploying a bad revision")
    with open_sandbox() as sandbox:
        trials = [_prepare(sandbox, options, rollout) for rollout in ROLLOUTS.values()]
        return dict(zip(ROLLOUTS, asyncio.run(_run_side_by_side(trials, options.rollback_seconds)), strict=True))


def _prepare(sandbox: Sandbox, options: Options, rollout: Mapping[str, object]) -> Trial:
    binary = options.binary_of(BERTHGATE)
    behaviours = dict.fromkeys(OLD_ADDRESSES, Behaviour.HEALTHY) | dict.fromkeys(NEW_ADDRESSES, Behaviour.FAIL_HALF)
    aws = StandIn(sandbox, binary, ())
    aws.ask("add_cluster", cluster=CLUSTER)
    aws.ask("put_service", cluster=CLUSTER, name=SERVICE, tags={})
    service = Service(aws, Tasks(sandbox, behaviours))
    old_tasks = service.run_tasks(service.define(), OLD_ADDRESSES)

    settings = {
        "upstreams": {SERVICE: {"ecs": {"cluster": CLUSTER, "service": SERVICE}, "rollout": rollout}},
        "routes": [{"host": HOST, "upstream": SERVICE}],
    }
    replicas = [start_watcher(sandbox, f"replica-{n}", binary, aws, CLUSTER, settings) for n in range(REPLICAS)]
    for replica in replicas:
        replica.wait_for_backends(len(old_tasks))
    return Trial(service, old_tasks, replicas)


async def _run_side_by_side(trials: Sequence[Trial], seconds: int) -> list[Counts]:
    return await asyncio.gather(*(_run(trial, seconds) for trial in trials))


async def _run(trial: Trial, seconds: int) -> Counts:
    service = trial.service
    await trial.clients(WARM_UP_SECONDS).run()
    warm_up_deliveries = service.tasks.deliveries()

    definition = service.define()
    deployment = service.ask("start_deployment", definition=definition, desired_count=len(NEW_ADDRESSES))
    # The stand-in gives the time of a call by this clock.
    began = time.time()
    new_tasks = service.run_tasks(definition, NEW_ADDRESSES)
    clients = trial.clients(seconds)
    watches = (_watch(replica, (definition, deployment), began, seconds) for replica in trial.replicas)
    _, call_seconds, sightings = await asyncio.gather(
        clients.run(), _play_scheduler(trial, new_tasks, began, seconds), asyncio.gather(*watches)
    )

    for replica in trial.replicas:
        replica.child.check_alive()
    arrivals = service.tasks.arrivals()
    new_task_requests = sum(arrivals[address] for address in NEW_ADDRESSES)
    if new_task_requests == 0:
        raise trial.replicas[0].child.error("and its peer sent no request to the new revision")
    totals = open_loop.totals(clients.outcomes, service.tasks.deliveries() - warm_up_deliveries)
    return {**totals, "call_seconds": call_seconds, "sightings": sightings, "new_task_requests": new_task_requests}


async def _play_scheduler(trial: Trial, new_tasks: Sequence[str], began: float, seconds: int) -> float | None:
    """Ends the deployment as ECS would. Returns the seconds until StopServiceDeployment, if that came in time."""
    while not (calls := trial.service.ask("deployment")["stop_calls"]):
        if time.time() - began > min(HEALTHY_AFTER_SECONDS, seconds):
            trial.service.finish_deployment(trial.old_tasks)
            return None
        await asyncio.sleep(POLL_SECONDS)
    called: float = calls[0]
    await asyncio.sleep(min(called + ROLLBACK_SECONDS, began + seconds) - time.time())
    trial.service.finish_deployment(new_tasks)
    return called - began


async def _watch(replica: Watcher, names: Sequence[str], began: float, seconds: int) -> Sighting | None:
    """`names` are those by which a problem may refer to the new revision."""
    while time.time() - began < seconds:
        overview = await asyncio.to_thread(replica.overview)
        for problem in overview["problems"]:
            text = f"{problem['subject']}: {problem['message']}"
            if any(name in text for name in names):
                return Sighting(seconds=time.time() - began, problem=text)
        await asyncio.sleep(POLL_SECONDS)
    return None


def report(result: Result) -> Report:
    header = ["Rollout", "Rollback call, s", "Each replica's problem, s", "Requests", "To new tasks", "Failed"]
    rows = []
    targets = []
    for name, counts in result.items():
        call = counts["call_seconds"]
        seen = [sighting["seconds"] if sighting else None for sighting in counts["sightings"]]
        rows.append(
            [
                TITLES[name],
                _seconds(call),
                " and ".join(map(_seconds, seen)),
                f"{counts['sent']:,}",
                f"{counts['new_task_requests']:,}",
                f"{sum(counts['failures'].values()):,}",
            ]
        )
        in_time = call is not None and call <= MAX_SECONDS_TO_CALL
        agreeing = sum(moment is not None for moment in seen)
        targets += [
            Target(f"{TITLES[name]}: rollback call, s", _seconds(call), f"{MAX_SECONDS_TO_CALL} or less", in_time),
            Target(f"{TITLES[name]}: replicas that report it", str(agreeing), str(REPLICAS), agreeing == REPLICAS),
            Target.under(f"{TITLES[name]}: failed requests, %", failed_percent(counts), MAX_FAILED_PERCENT, ".2f"),
        ]
    return Report([markdown.table(header, rows), markdown.verdicts(targets)], targets)


def _seconds(moment: float | None) -> str:
    return "never" if moment is None else f"{moment:.1f}"
