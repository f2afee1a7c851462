"""The workers scenario: what a request costs with two workers, beside one, with the access log and a rate limit on.

On a small machine the workers, the load and the origin have to share cores, which makes each of them dearer. So every
arrangement has the same shape. Each of two cores has one proxy worker, one origin worker and two load generators. Each
proxy worker has as many connections from its own core as from the other. Only the owner of the two workers differs.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, median

from benches.backends import origin
from benches.harness import machine
from benches.harness.sandbox import Child, Sandbox, open_sandbox
from benches.harness.time_slicer import TimeSlicer
from benches.harness.usage import Usage
from benches.load.generators import Load, Totals, finish
from benches.options import BERTHGATE, NGINX, Options
from benches.proxies import checks
from benches.proxies.features import Features
from benches.proxies.proxy import Proxy, start_proxy
from benches.report import markdown
from benches.report.markdown import Report, Target
from benches.scenarios import rounds
from benches.scenarios.rounds import Ratio, Rounds, Samples

ON_FIRST_CORE = "one worker on the first core"
ON_SECOND_CORE = "one worker on the second core"
TWO_WORKERS = "two workers"
TWO_PROCESSES = "two processes"
CONNECTIONS_A_WORKER = 32
# Never reached. Every request comes from one address, so both workers count on the same key.
RATE_LIMIT = 1_000_000
# Of the two workers' CPU. With less, the case would be closer to one worker than to two.
MIN_WORKER_SHARE = 0.3
MAX_RATIO = 1.05


@dataclass(frozen=True)
class Arrangement:
    # Their CPU and their requests are counted.
    measured: Sequence[Proxy]
    # The proxy of each core's worker.
    by_core: Sequence[Proxy]


def measure(options: Options) -> dict[str, Samples]:
    """Returns each proxy's samples."""
    results = {}
    # Each proxy is compared only with itself, so they need not share their rounds.
    for name in options.contenders:
        with open_sandbox() as sandbox:
            results[name] = Comparison(sandbox, options, name).measure().samples
    return results


class Comparison:
    def __init__(self, sandbox: Sandbox, options: Options, name: str) -> None:
        self._name = name
        self._sandbox = sandbox
        self._options = options
        self._cores = machine.two_cores()
        self._origin = origin.start(sandbox, cores=self._cores)
        self._load = Load(sandbox, connections=CONNECTIONS_A_WORKER // 2)
        self._logs: dict[int, Path] = {}

    def measure(self) -> Rounds:
        self._check_rate_limit()
        arrangements = self._arrange()
        for arrangement in arrangements.values():
            self._warm_up_and_pin(arrangement)
        _pin_busiest(self._origin.child, self._cores)
        for log in self._logs.values():
            log.write_bytes(b"")
        cases = {case: (it.measured, partial(self._drive, it)) for case, it in arrangements.items()}
        measured = rounds.interleaved(self._name, cases, self._options.rounds, self._options.seconds)
        for case, arrangement in arrangements.items():
            with arrangement.measured[0].error_context():
                logs = [self._logs[proxy.port] for proxy in arrangement.measured]
                checks.logged(logs, sum(measured.values(case, "requests")))
        return measured

    def _check_rate_limit(self) -> None:
        with open_sandbox() as sandbox:
            proxy = start_proxy(
                sandbox, self._name, self._options, self._origin.port, Features(rate_limit=1, workers=2)
            )
            with proxy.error_context():
                checks.limits_rate(proxy.port)

    def _arrange(self) -> Mapping[str, Arrangement]:
        first, second, *pair = (self._start(self._name, workers=1) for _ in range(4))
        double = self._start(self._name, workers=2)
        # An idle core would give a single worker a faster machine than two have, so nginx keeps the other one busy.
        return {
            ON_FIRST_CORE: Arrangement([first], [first, self._start(NGINX, workers=1)]),
            ON_SECOND_CORE: Arrangement([second], [self._start(NGINX, workers=1), second]),
            TWO_WORKERS: Arrangement([double], [double, double]),
            TWO_PROCESSES: Arrangement(pair, pair),
        }

    def _start(self, name: str, workers: int) -> Proxy:
        log = self._sandbox.directory / f"{len(self._logs)}.access"
        features = Features(access_log=log, rate_limit=RATE_LIMIT, workers=workers)
        proxy = start_proxy(self._sandbox, name, self._options, self._origin.port, features, self._cores)
        self._logs[proxy.port] = log
        with proxy.error_context():
            checks.forwards(proxy.port)
        return proxy

    def _warm_up_and_pin(self, arrangement: Arrangement) -> None:
        """The load shows which of a proxy's threads are its workers."""
        self._drive(arrangement, 1, None)
        first, second = arrangement.by_core
        if first is not second:
            _pin_busiest(first.child, self._cores[:1])
            _pin_busiest(second.child, self._cores[1:])
            return
        seconds = _pin_busiest(first.child, self._cores)
        if min(seconds) < MIN_WORKER_SHARE * sum(seconds):
            raise first.child.error("did not spread the load over its workers")

    def _drive(self, arrangement: Arrangement, seconds: int, slicer: TimeSlicer | None) -> Totals:
        targets = [(proxy, core) for proxy in arrangement.by_core for core in self._cores]
        samples = [self._load.once(proxy.port) for proxy, _ in targets]
        commands = [(self._load.wrk_command(proxy.port, seconds), core) for proxy, core in targets]
        generators = [self._sandbox.start("wrk", command, [core]) for command, core in commands]
        outputs = finish(generators, seconds, slicer)
        requests = 0.0
        for (proxy, _), output, sample in zip(targets, outputs, samples, strict=True):
            totals = self._load.wrk_totals(output, sample)
            if proxy in arrangement.measured:
                requests += totals.requests
        return Totals(requests, seconds)


def _pin_busiest(child: Child, cores: Sequence[int]) -> list[float]:
    """Gives each core one of the threads that have run the longest, and returns the CPU seconds of those threads."""
    threads = Usage(child.process.pid).threads()
    busiest = sorted(threads, key=threads.__getitem__, reverse=True)[: len(cores)]
    for core, (thread_id, _) in zip(cores, busiest, strict=True):
        os.sched_setaffinity(int(thread_id), [core])
    return [threads[thread] for thread in busiest]


def report(results: Mapping[str, Samples]) -> Report:
    rows = []
    targets = []
    for name, samples in results.items():
        measured = Rounds(samples)
        one = _one_worker(measured)
        two = measured.values(TWO_WORKERS, "cpu_us")
        control = measured.values(TWO_PROCESSES, "cpu_us")
        to_one = Ratio.of(two, one)
        to_control = Ratio.of(two, control)
        rows.append([name, *(f"{median(costs):.1f}" for costs in (one, two, control)), str(to_one), str(to_control)])
        if name == BERTHGATE:
            targets.append(Target.at_most("Two workers: CPU to one worker's", to_one.median, MAX_RATIO))
            targets.append(Target.at_most("Two workers: CPU to two processes'", to_control.median, MAX_RATIO))
    header = ["Proxy", "One worker, µs", "Two workers, µs", "Two processes, µs", "Two to one", "Two to the processes"]
    return Report([markdown.table(header, rows), markdown.verdicts(targets)], targets)


def _one_worker(measured: Rounds) -> list[float]:
    """Each round's CPU for a request, over both cores. They need not be equally fast, and two workers use both."""
    costs = zip(*(measured.values(case, "cpu_us") for case in (ON_FIRST_CORE, ON_SECOND_CORE)), strict=True)
    requests = zip(*(measured.values(case, "requests") for case in (ON_FIRST_CORE, ON_SECOND_CORE)), strict=True)
    return [fmean(cost, weights) for cost, weights in zip(costs, requests, strict=True)]
