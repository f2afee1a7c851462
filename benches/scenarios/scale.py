"""The scale scenario: what a large cluster costs berthgate in CPU, rebuild time and memory."""

import time
from functools import partial

from benches.ecs import cluster
from benches.ecs.fleet import LOADED_HOSTS, LOADED_TRAFFIC, Fleet, Replica
from benches.harness import machine
from benches.harness.usage import Usage
from benches.load.generators import Load
from benches.options import Options
from benches.proxies import berthgate
from benches.proxies.proxy import Proxy
from benches.report import markdown
from benches.report.markdown import Target
from benches.scenarios import rounds
from benches.scenarios.rounds import Rounds

ONE_ROUTE, LARGE = "one route", "large cluster"
BUILD_SECONDS = "berthgate_table_build_seconds"
# The target is close to 1, and the rounds are free: they pass while a round of discovery is being waited for.
ROUNDS_FACTOR = 2
MAX_CPU_TO_ONE_ROUTE = 1.05
MAX_BUILD_MS = 50
MAX_MIB = 150


def run(options: Options, fleet: Fleet) -> list[Target]:
    replica = fleet.replicas[0]
    usage = Usage(replica.child.process.pid)
    finished, start, before = replica.rounds(), time.monotonic(), usage.threads()
    first_build = replica.metrics().get(BUILD_SECONDS)
    # Only a change makes it rebuild its table.
    replica.account.churn()
    measured = _compare(options, fleet)
    replica.wait_for_rounds(finished + 1)
    if replica.metrics().get(BUILD_SECONDS) == first_build:
        replica.wait_for_rounds(finished + 2)
    every, workers = usage.cpu_since(before)
    background = (every - workers) / (time.monotonic() - start)
    return _report(replica, measured, background, usage.peak_rss_mib())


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


def _report(replica: Replica, measured: Rounds, background: float, peak_mib: float) -> list[Target]:
    services = replica.account.services
    first, second, *_ = replica.account.round_starts(replica.name)
    markdown.section(
        "Scale",
        f"{services:,} services with {services * cluster.TASKS_EACH:,} tasks. The first round of discovery took "
        f"{second - first:.0f} s. After it, the threads beside the worker used {background:.1%} of a core.",
    )
    worker = measured.ratio(LARGE, [ONE_ROUTE], "worker_us")
    assert worker
    # Discovery works in bursts, which a median would leave out.
    whole = worker.median * _whole_to_worker(measured, LARGE) / _whole_to_worker(measured, ONE_ROUTE)
    rows = [
        [
            name,
            f"{measured.median(name, 'worker_us'):.1f}",
            f"{measured.median(name, 'worker_us') * _whole_to_worker(measured, name):.1f}",
            f"{measured.median(name, 'rss_mib'):.1f}",
        ]
        for name in measured.samples
    ]
    header = ["1 KiB", "worker's CPU a request, µs", "whole process's, µs", "memory, MiB"]
    markdown.table(header, [*rows, ["ratio", str(worker), f"{whole:.2f}", ""]])
    label = f"{services:,} services"
    build_ms = replica.metrics().get(BUILD_SECONDS, float("nan")) * 1e3
    return [
        Target.at_most(f"{label}: the worker's CPU to one route's", worker.median, MAX_CPU_TO_ONE_ROUTE),
        Target.at_most(f"{label}: the whole process's CPU to one route's", whole, MAX_CPU_TO_ONE_ROUTE),
        Target.under(f"{label}: table rebuild, ms", build_ms, MAX_BUILD_MS),
        Target.under(f"{label}: peak memory, MiB", peak_mib, MAX_MIB),
    ]


def _whole_to_worker(measured: Rounds, name: str) -> float:
    samples = measured.samples[name]
    return sum(it.cpu_us * it.requests for it in samples) / sum(it.worker_us * it.requests for it in samples)
