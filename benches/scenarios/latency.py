"""The latency scenario: p99 at a fixed rate, half of the most that nginx serves."""

from functools import partial
from statistics import median

from benches.backends import origin
from benches.harness.sandbox import open_sandbox
from benches.load.generators import Load
from benches.options import BERTHGATE, NGINX, PEERS, Options
from benches.proxies import checks
from benches.proxies.proxy import start_proxy
from benches.report import markdown
from benches.report.markdown import Target
from benches.scenarios import rounds

TOP_RATE_RUNS = 3
# A stopped generator would count the pause as latency, so these turns are whole, and it takes more of them.
ROUNDS_FACTOR = 5


def run(options: Options) -> list[Target]:
    with open_sandbox() as sandbox:
        backend, load = origin.start(sandbox).port, Load(sandbox)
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

    markdown.section("Latency", f"1 KiB at a fixed {rate:,} requests a second, half of nginx's top rate under oha.")
    rows = (
        [
            name,
            f"{measured.median(name, 'p99_ms'):.2f}",
            "" if name in PEERS else str(measured.ratio(name, PEERS, "p99_ms") or ""),
            f"{measured.median(name, 'per_second'):,.0f}",
        ]
        for name in cases
    )
    markdown.table(["proxy", "p99, ms", "ratio to the better peer", "requests a second"], rows)
    ratio = measured.ratio(BERTHGATE, PEERS, "p99_ms")
    return [Target.at_most("p99 at half of nginx's top rate, to the better peer's", ratio.median, 1)] if ratio else []
