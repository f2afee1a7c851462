"""The deploy scenario: which requests each proxy loses, or delivers twice, while tasks are replaced."""

import asyncio
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

from benches.backends import dns
from benches.backends.service import ROLL_SECONDS, ROLLS, TASKS, Service
from benches.harness import tls
from benches.harness.sandbox import BenchError, Child, Sandbox, open_sandbox
from benches.load.http1 import HOST
from benches.load.paced import Kind, PacedClients, kind_of
from benches.options import BERTHGATE, GRACEFUL, HAPROXY, KILL, NGINX, NO_EXPRESS, STOPS, Options
from benches.proxies import berthgate, haproxy, nginx
from benches.proxies.features import Features
from benches.report import markdown
from benches.report.markdown import Report, Target

SIGNALS = {GRACEFUL: signal.SIGTERM, KILL: signal.SIGKILL}
STOP_TITLES = {GRACEFUL: "Stop gracefully", KILL: "Are killed"}
LOAD_SECONDS = ROLL_SECONDS + dns.TTL_SECONDS + 1
MAX_SECONDS = 4 * LOAD_SECONDS
# A proxy that opens a connection for each request would use up the machine's ports.
MAX_TASK_CONNECTIONS = 5000
HTTP1_MIX = [Kind.POST, Kind.GET, Kind.GET, Kind.CHUNKED_POST, Kind.GET, Kind.GET]
HTTP1_CONNECTIONS = 32
HTTP2_CONNECTIONS = 8


class Counts(TypedDict):
    sent: int
    # By cause.
    failures: dict[str, int]
    duplicates: int


# By proxy, and then by the kind of request.
Result = dict[str, dict[str, Counts]]


@dataclass(frozen=True)
class Instance:
    """One process of the proxy. nginx cannot serve all three protocols from one listener and one location."""

    child: Child
    clients: PacedClients
    on_dns_change: Callable[[], None]


def measure(options: Options) -> Iterator[tuple[str, Result]]:
    for stop in options.stops:
        yield stop, {name: _trial(options, name, stop) for name in options.contenders}


def _trial(options: Options, name: str, stop: str) -> dict[str, Counts]:
    with open_sandbox() as sandbox:
        service = Service(sandbox)
        instances = [
            _start(sandbox, name, options, service, mix) for mix in (HTTP1_MIX, [Kind.HTTP2_POST], [Kind.GRPC])
        ]
        try:
            asyncio.run(_drive(instances, service, SIGNALS[stop]))
        except (BenchError, OSError) as error:
            raise instances[0].child.error(f"with {stop} stops: {error}") from error
        markdown.progress(f"{stop} stops, {name}: {service.connections()} connections to tasks")
        deliveries = service.deliveries()
        return {kind: counts for instance in instances for kind, counts in _count(instance, deliveries)}


def _start(sandbox: Sandbox, name: str, options: Options, service: Service, mix: Sequence[Kind]) -> Instance:
    port = sandbox.port()
    requests = options.requests * len(mix)
    if Kind.GET in mix:
        features = Features()
        clients = PacedClients(port, mix, requests, LOAD_SECONDS, HTTP1_CONNECTIONS)
    else:
        certificate = tls.make_certificate(sandbox, HOST, f"certificate-{port}.pem")
        features = Features(certificate=certificate, grpc=Kind.GRPC in mix)
        clients = PacedClients(port, mix, requests, LOAD_SECONDS, HTTP2_CONNECTIONS, tls=tls.client(certificate, "h2"))
    task_port = service.grpc_port if features.grpc else service.http_port

    if name == NGINX:
        child = nginx.start_proxy(sandbox, port, service.listed(task_port), features=features)

        def reload() -> None:
            nginx.configure_proxy(sandbox, port, service.listed(task_port), features)
            child.process.send_signal(signal.SIGHUP)

        return Instance(child, clients, reload)

    if name == HAPROXY:
        child = haproxy.start(sandbox, port, _haproxy_backend(service, task_port), features=features)
        # It has no server until it has resolved the name.
        child.wait_until(lambda: "is UP" in child.log.read_text())
    else:
        upstream = {"dns": dns.NAME, "port": task_port}
        resolvers = {"resolvers": [service.dns.server]}
        child = berthgate.start(sandbox, name, options.binary_of(name), port, upstream, (), features, resolvers)
    return Instance(child, clients, lambda: None)


def _haproxy_backend(service: Service, task_port: int) -> str:
    return f"""
        balance roundrobin
        retries 3
        option redispatch 1
        retry-on conn-failure empty-response
        http-request disable-l7-retry if METH_POST
        default-server check inter 1s fall 1 resolvers cloud_map resolve-prefer ipv4 init-addr none
        server-template task {TASKS * (ROLLS + 1)} {dns.NAME}:{task_port}
    resolvers cloud_map
        nameserver dnsmasq {service.dns.server}
        accepted_payload_size 4096
    """


async def _drive(instances: Sequence[Instance], service: Service, stop: signal.Signals) -> None:
    def on_dns_change() -> None:
        for instance in instances:
            instance.on_dns_change()

    work = asyncio.gather(service.roll(stop, on_dns_change), *(instance.clients.run() for instance in instances))
    deadline = asyncio.get_running_loop().time() + MAX_SECONDS
    try:
        while not work.done():
            if service.connections() > MAX_TASK_CONNECTIONS:
                raise BenchError(f"it opened over {MAX_TASK_CONNECTIONS} connections to the tasks")
            if asyncio.get_running_loop().time() > deadline:
                raise BenchError(f"the requests took over {MAX_SECONDS:.0f} s")
            await asyncio.wait([work], timeout=0.1)
        work.result()
    finally:
        work.cancel()
        await asyncio.gather(work, return_exceptions=True)


def _count(instance: Instance, deliveries: Counter[str]) -> Iterator[tuple[str, Counts]]:
    instance.child.check_alive()
    clients = instance.clients
    if unseen := clients.accepted - deliveries.keys():
        raise instance.child.error(f"reported success for {len(unseen)} requests that no task recorded")
    duplicates = Counter(kind_of(label) for label, count in deliveries.items() if count > 1)
    for kind, sent in clients.sent.items():
        failures = {cause: count for (failed, cause), count in clients.failures.items() if failed == kind}
        yield kind, Counts(sent=sent, failures=failures, duplicates=duplicates[kind])


def report(results: Mapping[str, Result]) -> Report:
    rows = []
    targets = []
    sent = {}
    for stop in STOPS:
        for name, counts in results.get(stop, {}).items():
            rows.append([STOP_TITLES[stop], name, *(_cell(kind, counts[kind]) for kind in Kind)])
            sent = {kind: counts[kind]["sent"] for kind in Kind}
            if name in (BERTHGATE, NO_EXPRESS):
                targets += _targets(stop, name, counts)
    totals = ", ".join(f"{count:,} {kind}s" for kind, count in sent.items())
    text = f"A cell holds the failed requests and, after a slash, those delivered twice. Each row is out of {totals}."
    table = markdown.table(["Tasks", "Proxy", *Kind], rows, labels=2)
    return Report([text, table, markdown.verdicts(targets)], targets)


def _cell(kind: Kind, counts: Counts) -> str:
    """A GET may be repeated, so tasks do not record those."""
    failed = sum(counts["failures"].values())
    return str(failed) if kind == Kind.GET else f"{failed} / {counts['duplicates']}"


def _targets(stop: str, name: str, counts: Mapping[str, Counts]) -> list[Target]:
    # A killed task may have acted on a POST, so only a GET can be saved then.
    protected = list(Kind) if stop == GRACEFUL else [Kind.GET]
    failed = sum(sum(counts[kind]["failures"].values()) for kind in protected)
    duplicates = sum(own["duplicates"] for own in counts.values())
    who = f"{name}, tasks {STOP_TITLES[stop].lower()}"
    return [
        Target.at_most(f"{who}: failed {'requests' if stop == GRACEFUL else 'GETs'}", failed, 0, "d"),
        Target.at_most(f"{who}: requests delivered twice", duplicates, 0, "d"),
    ]
