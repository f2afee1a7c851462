"""The bad-tasks scenario: what clients notice when one task of four goes wrong."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from benches.backends.faulty import SLOWDOWN, Behaviour, Tasks
from benches.harness.sandbox import Child, Sandbox, open_sandbox
from benches.load import open_loop
from benches.load.open_loop import OpenLoopClients, Totals, failed_percent
from benches.options import BERTHGATE, HAPROXY, NGINX, Options
from benches.proxies import berthgate, haproxy, nginx
from benches.proxies.features import Features
from benches.report import markdown
from benches.report.markdown import Report, Target

PER_SECOND = 160
ADDRESSES = [f"127.0.11.{number}" for number in range(1, 5)]
BAD_ADDRESS = ADDRESSES[-1]
# A further contender in the trial with 500s.
WITH_RETRY_ON = "berthgate-retry-on"
TITLES = {
    Behaviour.HEALTHY: "Is healthy too",
    Behaviour.ANSWER_500: "Answers 500",
    Behaviour.ANSWER_503: "Answers 503",
    Behaviour.HANG: "Never answers",
    Behaviour.RESET: "Resets mid-body",
    Behaviour.SLOW: f"Is {SLOWDOWN} times slower",
}
MAX_FAILED_PERCENT = 0.5
MAX_P99_RATIO = 2


class Counts(Totals):
    # The bad task's part of all the attempts that reached a task.
    bad_share: float


# By proxy.
Result = dict[str, Counts]


@dataclass(frozen=True)
class Contender:
    """A proxy, with tasks and clients of its own."""

    child: Child
    tasks: Tasks
    clients: OpenLoopClients


def measure(options: Options) -> Iterator[tuple[str, Result]]:
    for fault in options.faults:
        markdown.progress(f"One task: {fault}")
        yield fault, _trial(options, Behaviour(fault))


def _trial(options: Options, fault: Behaviour) -> Result:
    names = options.contenders
    if fault == Behaviour.ANSWER_500 and BERTHGATE in names:
        names = [*names, WITH_RETRY_ON]
    with open_sandbox() as sandbox:
        contenders = {name: _start(sandbox, name, options, fault) for name in names}
        asyncio.run(_drive(list(contenders.values())))
        return {name: _count(contender) for name, contender in contenders.items()}


def _start(sandbox: Sandbox, name: str, options: Options, fault: Behaviour) -> Contender:
    tasks = Tasks(sandbox, dict.fromkeys(ADDRESSES, Behaviour.HEALTHY) | {BAD_ADDRESS: fault})
    port = sandbox.port()
    if name == NGINX:
        child = nginx.start_proxy(sandbox, port, tasks.servers, features=Features(failover=True))
    elif name == HAPROXY:
        servers = "\n".join(f"server task{number} {server}" for number, server in enumerate(tasks.servers))
        child = haproxy.start(sandbox, port, servers, features=Features(failover=True))
    else:
        upstream: dict[str, object] = {"servers": tasks.servers}
        if name == WITH_RETRY_ON:
            upstream["retry_on"] = [500]
        child = berthgate.start(sandbox, name, options.binary_of(name), port, upstream)
    return Contender(child, tasks, OpenLoopClients([port], PER_SECOND, options.trial_seconds))


async def _drive(contenders: Sequence[Contender]) -> None:
    await asyncio.gather(*(contender.clients.run() for contender in contenders))


def _count(contender: Contender) -> Counts:
    contender.child.check_alive()
    arrivals = contender.tasks.arrivals()
    if not arrivals:
        raise contender.child.error("sent no request to any task")
    totals = open_loop.totals(contender.clients.outcomes, contender.tasks.deliveries())
    return {**totals, "bad_share": arrivals[BAD_ADDRESS] / arrivals.total()}


def report(results: Mapping[str, Result]) -> Report:
    rows = [
        _row(title, name, counts) for fault, title in TITLES.items() for name, counts in results.get(fault, {}).items()
    ]
    header = ["One task", "Proxy", "Requests", "Failed", "Failed GETs", "Its share", "p99, ms", "POSTs twice"]
    targets = _targets(results)
    return Report([markdown.table(header, rows, labels=2), markdown.verdicts(targets)], targets)


def _row(title: str, name: str, counts: Counts) -> list[str]:
    return [
        title,
        "berthgate, `retry_on: [500]`" if name == WITH_RETRY_ON else name,
        f"{counts['sent']:,}",
        f"{failed_percent(counts):.2f}%",
        f"{counts['failed_gets']:,}",
        f"{counts['bad_share']:.1%}",
        f"{counts['p99_ms']:,.0f}",
        f"{counts['duplicates']:,}",
    ]


def _targets(results: Mapping[str, Result]) -> list[Target]:
    own = {fault: result[BERTHGATE] for fault, result in results.items() if BERTHGATE in result}
    if not own:
        return []
    worst = max(map(failed_percent, own.values()))
    targets = [Target.at_most("Failed requests in berthgate's worst trial, %", worst, MAX_FAILED_PERCENT)]
    if Behaviour.SLOW in own and Behaviour.HEALTHY in own:
        ratio = own[Behaviour.SLOW]["p99_ms"] / own[Behaviour.HEALTHY]["p99_ms"]
        targets.append(Target.at_most("p99 with a slow task, to that with none", ratio, MAX_P99_RATIO))
    duplicates = sum(counts["duplicates"] for counts in own.values())
    if retrying := results.get(Behaviour.ANSWER_500, {}).get(WITH_RETRY_ON):
        targets.append(Target.at_most("Failed GETs with `retry_on`", retrying["failed_gets"], 0, "d"))
        duplicates += retrying["duplicates"]
    return [*targets, Target.at_most("POSTs that berthgate delivered twice", duplicates, 0, "d")]
