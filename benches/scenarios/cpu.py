"""The CPU scenario: what a request costs each proxy, when all do the same work."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypedDict

from benches.backends import origin
from benches.harness import tls
from benches.harness.sandbox import Sandbox, open_sandbox
from benches.load import reconnect
from benches.load.generators import Load
from benches.load.http1 import HOST
from benches.load.traffic import JSON_AS_GZIP, SMALL_POST
from benches.options import RELAY, Options
from benches.proxies import checks
from benches.proxies.features import Features
from benches.proxies.proxy import Proxy, start_proxy
from benches.scenarios import rounds
from benches.scenarios.rounds import Rounds, Samples
from benches.scenarios.workloads import BASIC, WORKLOADS, Client, Workload


class Result(TypedDict):
    samples: Samples
    # The size of each proxy's output, if the workload has it compress.
    gzip_bytes: dict[str, int]


def measure(options: Options) -> Iterator[tuple[str, Result]]:
    for key in options.workloads:
        if names := options.proxies if key == BASIC else options.contenders:
            with open_sandbox() as sandbox:
                result = _compare(sandbox, options, WORKLOADS[key], names)
            yield key, result


def _compare(sandbox: Sandbox, options: Options, workload: Workload, names: list[str]) -> Result:
    features = _features(sandbox, workload)
    if features.websocket:
        backend = origin.start_websocket_echo(sandbox).port
    elif features.grpc:
        backend = origin.start_grpc(sandbox).port
    else:
        backend = origin.start(sandbox, [workload.traffic, JSON_AS_GZIP], features.trusted).port
    context = tls.client(features.certificate) if features.certificate else None
    load = Load(sandbox, workload.traffic, workload.connections, context)
    logs = {name: sandbox.directory / f"{name}.access" for name in names if workload.log}
    started = {}
    for name in names:
        if features.trusted:
            _check_verification(name, options, backend, features)
        if features.grpc:
            _check_h2c(name, options, load, features)
        proxy = start_proxy(sandbox, name, options, backend, replace(features, access_log=logs.get(name)))
        with proxy.error_context():
            _check_and_warm_up(proxy, workload, load)
        if name in logs:
            logs[name].write_bytes(b"")
        started[name] = proxy

    measured = _run_rounds(workload, load, started, options)
    for name, log in logs.items():
        with started[name].error_context():
            checks.logged([log], sum(measured.values(name, "requests")))
    sizes = {name: len(load.once(proxy.port).body) for name, proxy in started.items() if workload.traffic.gzip}
    return Result(samples=measured.samples, gzip_bytes=sizes)


def _features(sandbox: Sandbox, workload: Workload) -> Features:
    certificate = tls.make_certificate(sandbox, HOST)
    return Features(
        certificate=certificate if workload.tls else None,
        trusted=certificate if workload.tls_origin else None,
        grpc=workload.client == Client.GRPC,
        websocket=workload.client == Client.WEBSOCKET,
        compress=workload.compress,
        download=len(workload.traffic.answer),
        upload=len(workload.traffic.request.body),
    )


def _check_verification(name: str, options: Options, backend: int, features: Features) -> None:
    with open_sandbox() as sandbox:
        other = tls.make_certificate(sandbox, HOST)
        proxy = start_proxy(sandbox, name, options, backend, replace(features, trusted=other))
        with proxy.error_context():
            checks.refuses_origin(proxy.port)


def _check_h2c(name: str, options: Options, load: Load, features: Features) -> None:
    """The gRPC origin cannot tell what it received, so the same configuration is tried with an origin that can."""
    with open_sandbox() as sandbox:
        proxy = start_proxy(sandbox, name, options, origin.start(sandbox, [SMALL_POST], h2c=True).port, features)
        with proxy.error_context():
            checks.forwards(proxy.port, load.tls)
            replace(load, traffic=SMALL_POST).once(proxy.port)


def _check_and_warm_up(proxy: Proxy, workload: Workload, load: Load) -> None:
    if workload.client == Client.WEBSOCKET:
        # The origin checks the forwarding headers, and the client checks each echo.
        checks.matches_host(proxy.port)
        load.websocket(proxy.port, 1)
        return
    if workload.client == Client.GRPC:
        checks.relays_grpc(load, proxy.port)
    elif proxy.name != RELAY:
        checks.forwards(proxy.port, load.tls, workload.tls_origin)
    if workload.tls:
        checks.agrees_on_group(load.sandbox, proxy.port)
    if workload.compress:
        # An image comes through unchanged with compression off as well, so this shows that it is on.
        replace(load, traffic=JSON_AS_GZIP).once(proxy.port)
    if workload.client in (Client.HTTP2, Client.GRPC):
        load.h2load(proxy.port, 1)
    else:
        load.warm_up(proxy.port)


def _run_rounds(workload: Workload, load: Load, started: Mapping[str, Proxy], options: Options) -> Rounds:
    if workload.client == Client.RECONNECTING:
        cases = {name: ([proxy], partial(reconnect.run, load, proxy.port)) for name, proxy in started.items()}
        return rounds.in_sequence(workload.title, cases, options.rounds)
    generator = {
        Client.KEEP_ALIVE: Load.wrk,
        Client.HTTP2: Load.h2load,
        Client.GRPC: Load.h2load,
        Client.WEBSOCKET: Load.websocket,
    }[workload.client]
    sliced = {name: ([proxy], partial(generator, load, proxy.port)) for name, proxy in started.items()}
    return rounds.interleaved(workload.title, sliced, options.rounds, options.seconds)
