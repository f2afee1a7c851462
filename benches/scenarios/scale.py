"""The scale scenario: what a large cluster costs berthgate in CPU, rebuild time and memory."""

import time
from functools import partial
from statistics import fmean
from typing import TypedDict

from benches.ecs import cluster
from benches.ecs.fleet import LOADED_HOSTS, LOADED_TRAFFIC, Fleet
from benches.harness import machine
from benches.harness.usage import Usage
from benches.load.generators import Load
from benches.options import Options
from benches.proxies import berthgate
from benches.proxies.proxy import Proxy
from benches.report import markdown
from benches.report.markdown import Report, Target
from benches.scenarios import aws_calls, rounds
from benches.scenarios.rounds import Rounds, Samples

ONE_ROUTE = "one route"
LARGE = "large cluster"
BUILD_SECONDS = "berthgate_table_build_seconds"
# The target is close to 1, and the rounds are free: they pass while a round of discovery is being waited for.
ROUNDS_FACTOR = 2
MAX_CPU_TO_ONE_ROUTE = 1.05
MAX_BUILD_MS = 50
MAX_MIB = 150


class Result(TypedDict):
    services: int
    first_round_seconds: float
    # Of a core, used by the threads beside the worker.
    background_share: float
    build_ms: float
    peak_mib: float
    samples: Samples
    calls: aws_calls.Result


def measure(options: Options, fleet: Fleet) -> Result:
    replica = fleet.replicas[0]
    usage = Usage(replica.child.process.pid)
    finished = replica.rounds()
    start = time.monotonic()
    before = usage.threads()
    first_build = replica.metrics().get(BUILD_SECONDS)
    # Only a change makes it rebuild its table.
    replica.account.cluster.churn()
    measured = _compare(options, fleet)
    replica.wait_for_rounds(finished + 1)
    if replica.metrics().get(BUILD_SECONDS) == first_build:
        replica.wait_for_rounds(finished + 2)
    every, workers = usage.cpu_since(before)
    first, second, *_ = replica.account.round_starts(replica.name)
    return Result(
        services=replica.account.services,
        first_round_seconds=second - first,
        background_share=(every - workers) / (time.monotonic() - start),
        build_ms=replica.metrics()[BUILD_SECONDS] * 1e3,
        peak_mib=usage.peak_rss_mib(),
        samples=measured.samples,
        calls=aws_calls.measure(fleet),
    )


def _compare(options: Options, fleet: Fleet) -> Rounds:
    """The one route has the same tasks as the loaded services, so that only the size of the table differs."""
    assert options.binary
    sandbox, port = fleet.sandbox, fleet.sandbox.port()
    servers = [f"{cluster.address(task)}:{fleet.task_port}" for task in range(cluster.LOADED * cluster.TASKS_EACH)]
    routes = {"routes": [{"host": LOADED_HOSTS, "upstream": "app"}]}
    child = berthgate.start(
        sandbox, "one", options.binary, port, {"servers": servers}, machine.proxy_cores(), extra=routes
    )
    load, pair = (
        Load(sandbox, LOADED_TRAFFIC, hosts=LOADED_HOSTS),
        {ONE_ROUTE: Proxy(ONE_ROUTE, port, child), LARGE: fleet.replicas[0]},
    )
    for proxy in pair.values():
        with proxy.error_context():
            load.warm_up(proxy.port)
    counted = sum(series.startswith("berthgate_requests_total{") for series in fleet.replicas[0].metrics())
    if counted < cluster.LOADED:
        raise fleet.replicas[0].child.error(f"served only {counted} of its routes")
    cases = {name: ([proxy], partial(load.wrk, proxy.port)) for name, proxy in pair.items()}
    measured = rounds.interleaved("Scale", cases, options.rounds * ROUNDS_FACTOR, options.seconds)
    child.kill()
    return measured


def report(result: Result) -> Report:
    measured = Rounds(result["samples"])
    services = result["services"]
    text = (
        f"The cluster has {services:,} services with {services * cluster.TASKS_EACH:,} tasks. "
        f"The first round of discovery took {result['first_round_seconds']:.0f} s. "
        f"After it, the threads beside the worker used {result['background_share']:.1%} of a core."
    )
    worker = measured.ratio(LARGE, [ONE_ROUTE], "worker_us")
    assert worker
    # Discovery works in bursts, which a median would leave out.
    whole = worker.median * _whole_to_worker(measured, LARGE) / _whole_to_worker(measured, ONE_ROUTE)
    targets = [
        Target.at_most("The worker's CPU for a request, to that with one route", worker.median, MAX_CPU_TO_ONE_ROUTE),
        Target.at_most("The same for the whole process", whole, MAX_CPU_TO_ONE_ROUTE),
        Target.under("A rebuild of the routing table, ms", result["build_ms"], MAX_BUILD_MS),
        Target.under("Peak memory, MiB", result["peak_mib"], MAX_MIB),
    ]
    calls = aws_calls.report(result["calls"])
    targets += calls.targets
    return Report([text, markdown.verdicts(targets), *calls.blocks], targets)


def _whole_to_worker(measured: Rounds, name: str) -> float:
    requests = measured.values(name, "requests")
    return fmean(measured.values(name, "cpu_us"), requests) / fmean(measured.values(name, "worker_us"), requests)
