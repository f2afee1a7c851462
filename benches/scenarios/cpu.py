"""The CPU scenario: what a request costs each proxy, when all do the same work."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from benches.backends import origin
from benches.harness import tls
from benches.harness.sandbox import Sandbox, open_sandbox
from benches.load import reconnect
from benches.load.generators import Load
from benches.load.http1 import HOST
from benches.options import BERTHGATE, NGINX, NO_EXPRESS, PEERS, RELAY, Options
from benches.proxies import checks
from benches.proxies.features import Features
from benches.proxies.proxy import Proxy, start_proxy
from benches.report import chart, markdown
from benches.report.markdown import Target
from benches.scenarios import rounds
from benches.scenarios.rounds import Rounds
from benches.scenarios.workloads import BASIC, WORKLOADS, Client, Workload

MAX_CPU_TO_RELAY = 1.15
MAX_NO_EXPRESS_CPU_TO_NGINX = 2.0


def run(options: Options) -> list[Target]:
    results = {}
    for key in options.workloads:
        if names := options.proxies if key == BASIC else options.contenders:
            with open_sandbox() as sandbox:
                results[key] = _compare(sandbox, options, WORKLOADS[key], names)
    _report(results)
    if options.chart:
        rows = [
            (WORKLOADS[key], ratio) for key, measured in results.items() if (ratio := measured.ratio(BERTHGATE, PEERS))
        ]
        options.chart.write_text(chart.render(rows))
    return _targets(results)


def _compare(sandbox: Sandbox, options: Options, workload: Workload, names: list[str]) -> Rounds:
    certificate = tls.make_certificate(sandbox, HOST)
    shown, trusted = (certificate if wanted else None for wanted in (workload.tls, workload.tls_origin))
    backend = origin.start(sandbox, [workload.download], trusted).port
    load = Load(sandbox, workload.download, workload.upload, workload.connections, tls.client(shown) if shown else None)
    logs = {name: sandbox.directory / f"{name}.access" for name in names if workload.log}
    started = {}
    for name in names:
        features = Features(shown, trusted, logs.get(name), workload.download, workload.upload)
        if trusted:
            _check_verification(name, options, backend, features)
        proxy = start_proxy(sandbox, name, options, backend, features)
        with proxy.error_context():
            if name != RELAY:
                checks.forwards(proxy.port, load.tls, workload.tls_origin)
            if shown:
                checks.agrees_on_group(sandbox, proxy.port)
            load.warm_up(proxy.port)
        if name in logs:
            logs[name].write_bytes(b"")
        started[name] = proxy

    measured = _take(workload, load, started, options)
    for name, log in logs.items():
        with started[name].error_context():
            checks.logged(log, sum(measured.values(name, "requests")))
    return measured


def _check_verification(name: str, options: Options, backend: int, features: Features) -> None:
    with open_sandbox() as sandbox:
        proxy = start_proxy(
            sandbox, name, options, backend, replace(features, trusted=tls.make_certificate(sandbox, HOST))
        )
        with proxy.error_context():
            checks.refuses_origin(proxy.port)


def _take(workload: Workload, load: Load, started: Mapping[str, Proxy], options: Options) -> Rounds:
    if workload.client == Client.RECONNECTING:
        cases = {name: (proxy, partial(reconnect.run, load, proxy.port)) for name, proxy in started.items()}
        return rounds.in_sequence(workload.title, cases, options.rounds)
    tool = load.h2load if workload.client == Client.HTTP2 else load.wrk
    sliced = {name: (proxy, partial(tool, proxy.port)) for name, proxy in started.items()}
    return rounds.interleaved(workload.title, sliced, options.rounds, options.seconds)


def _report(results: Mapping[str, Rounds]) -> None:
    markdown.section("CPU a request", "The relay is HAProxy in TCP mode. Memory is resident, right after the load.")
    rows = [
        [
            "" if position else WORKLOADS[key].title,
            name,
            f"{measured.median(name, 'cpu_us'):,.1f}",
            "" if name in PEERS else str(measured.ratio(name, PEERS) or ""),
            f"{measured.median(name, 'per_second'):,.0f}",
            f"{measured.median(name, 'rss_mib'):.1f}",
        ]
        for key, measured in results.items()
        for position, name in enumerate(measured.samples)
    ]
    header = ["workload", "proxy", "CPU, µs", "ratio to the better peer", "requests a second", "memory, MiB"]
    markdown.table(header, rows)


def _targets(results: Mapping[str, Rounds]) -> list[Target]:
    targets = []
    for key, measured in results.items():
        title = WORKLOADS[key].title
        wanted = [(f"{title}: CPU to the better peer's", measured.ratio(BERTHGATE, PEERS), WORKLOADS[key].max_ratio)]
        if key == BASIC:
            wanted += [
                (f"{title}: CPU to the relay's", measured.ratio(BERTHGATE, [RELAY]), MAX_CPU_TO_RELAY),
                (
                    f"{title}, `express: false`: CPU to nginx's",
                    measured.ratio(NO_EXPRESS, [NGINX]),
                    MAX_NO_EXPRESS_CPU_TO_NGINX,
                ),
            ]
        targets += [Target.at_most(what, ratio.median, limit) for what, ratio, limit in wanted if ratio]
    return targets
