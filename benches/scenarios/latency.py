"""The latency scenario: p99 at a fixed rate, half of the most that nginx serves."""

from functools import partial
from statistics import median
from typing import TypedDict

from benches.backends import origin
from benches.harness.sandbox import open_sandbox
from benches.load.generators import Load
from benches.options import BERTHGATE, NGINX, PEERS, Options
from benches.proxies import checks
from benches.proxies.proxy import start_proxy
from benches.report import markdown
from benches.report.markdown import Report, Target
from benches.scenarios import rounds
from benches.scenarios.rounds import Rounds, Samples

TOP_RATE_RUNS = 3
# A stopped generator would count the pause as latency, so these turns are whole, and it takes more of them.
ROUNDS_FACTOR = 5


class Result(TypedDict):
    per_second: int
    samples: Samples


def measure(options: Options) -> Result:
    with open_sandbox() as sandbox:
        backend = origin.start(sandbox).port
        load = Load(sandbox)
        started = {name: start_proxy(sandbox, name, options, backend) for name in {NGINX, *options.contenders}}
        for proxy in started.values():
            with proxy.error_context():
                checks.forwards(proxy.port)
                load.warm_up(proxy.port)
        # wrk would find a higher rate, and half of that can be more than oha is able to send.
        with started[NGINX].error_context():
            runs = [load.oha(started[NGINX].port, options.seconds) for _ in range(TOP_RATE_RUNS)]
        rate = round(median(run.requests / run.seconds for run in runs) / 2)
        cases = {
            name: ([started[name]], partial(load.oha, started[name].port, options.seconds, rate))
            for name in options.contenders
        }
        measured = rounds.in_sequence("Latency", cases, options.rounds * ROUNDS_FACTOR)
    return Result(per_second=rate, samples=measured.samples)


def report(result: Result) -> Report:
    measured = Rounds(result["samples"])
    rows = (
        [
            name,
            f"{measured.median(name, 'p99_ms'):.2f}",
            "" if name in PEERS else str(measured.ratio(name, PEERS, "p99_ms") or ""),
        ]
        for name in measured.samples
    )
    header = ["Proxy", f"p99 at {result['per_second']:,} requests a second, ms", "Ratio to the better peer"]
    ratio = measured.ratio(BERTHGATE, PEERS, "p99_ms")
    targets = [Target.at_most("p99, to the better peer's", ratio.median, 1)] if ratio else []
    return Report([markdown.table(header, rows), markdown.verdicts(targets)], targets)
