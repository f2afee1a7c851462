"""The deploy scenario: which requests each proxy loses, or delivers twice, while tasks are replaced."""

import asyncio
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benches.backends import dns
from benches.backends.service import LAG_SECONDS, ROLL_SECONDS, ROLLS, TASKS, Service
from benches.harness.sandbox import BenchError, Child, Sandbox, open_sandbox
from benches.load.http1 import is_ok
from benches.load.paced import CONNECTIONS, PacedClients
from benches.options import BASELINE, GRACEFUL, HAPROXY, KILL, NGINX, PEERS, Options
from benches.proxies import berthgate, haproxy, nginx
from benches.report import markdown
from benches.report.markdown import Target

SIGNALS = {GRACEFUL: signal.SIGTERM, KILL: signal.SIGKILL}
LOAD_SECONDS = ROLL_SECONDS + dns.TTL_SECONDS + 1
MAX_SECONDS = 4 * LOAD_SECONDS
# A proxy that opens a connection for each request would use up the machine's ports.
MAX_TASK_CONNECTIONS = 5000


@dataclass(frozen=True)
class Outcome:
    proxy: str
    stop: str
    failed_gets: int
    failed_posts: int
    doubled_posts: int


def run(options: Options) -> list[Target]:
    outcomes = [_trial(options, proxy, stop) for stop in options.stops for proxy in options.contenders]
    return _report(options, outcomes)


def _trial(options: Options, name: str, stop: str) -> Outcome:
    with open_sandbox() as sandbox:
        service = Service(sandbox)
        port = sandbox.port()
        proxy, on_dns_change = _start(sandbox, name, options, port, service)
        proxy.wait_until(lambda: is_ok(port, "/"))
        clients = PacedClients(port, options.requests, LOAD_SECONDS)
        try:
            asyncio.run(_drive(clients, service, SIGNALS[stop], on_dns_change))
        except (BenchError, OSError) as error:
            raise proxy.error(f"with {stop} stops: {error}") from error
        proxy.check_alive()

        deliveries = service.deliveries()
        if unseen := clients.accepted_posts - deliveries.keys():
            raise proxy.error(f"answered 200 to {len(unseen)} POSTs that no task recorded")
        causes = "".join(f"; {count} {method} {cause}" for (method, cause), count in sorted(clients.failures.items()))
        markdown.progress(f"{stop} stops, {name}: {service.connections()} connections to tasks{causes}")
    doubled = sum(count > 1 for count in deliveries.values())
    return Outcome(name, stop, clients.failed("GET"), clients.failed("POST"), doubled)


def _start(
    sandbox: Sandbox, name: str, options: Options, port: int, service: Service
) -> tuple[Child, Callable[[], None]]:
    """Returns the proxy, and what has to be done for it when the DNS answer changes."""
    if name == NGINX:
        child = nginx.start_proxy(sandbox, port, service.listed())

        def reload() -> None:
            nginx.configure_proxy(sandbox, port, service.listed())
            child.process.send_signal(signal.SIGHUP)

        return child, reload

    if name == HAPROXY:
        backend = f"""
            balance roundrobin
            retries 3
            option redispatch 1
            retry-on conn-failure empty-response
            http-request disable-l7-retry if METH_POST
            default-server check inter 1s fall 1 resolvers cloud_map resolve-prefer ipv4 init-addr none
            server-template task {TASKS * (ROLLS + 1)} {dns.NAME}:{service.port}
        resolvers cloud_map
            nameserver dnsmasq {service.dns.server}
            accepted_payload_size 4096
        """
        return haproxy.start(sandbox, port, backend), lambda: None

    binary = options.baseline if name == BASELINE else options.binary
    assert binary
    upstream = {"dns": dns.NAME, "port": service.port}
    return berthgate.start(
        sandbox, name, binary, port, upstream, extra={"resolvers": [service.dns.server]}
    ), lambda: None


async def _drive(
    clients: PacedClients, service: Service, stop: signal.Signals, on_dns_change: Callable[[], None]
) -> None:
    work = asyncio.gather(clients.run(), service.roll(stop, on_dns_change))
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


def _report(options: Options, outcomes: Sequence[Outcome]) -> list[Target]:
    markdown.section(
        "Deploy",
        f"{options.requests:,} requests, a fifth of them POST, on {CONNECTIONS} kept connections, while each of "
        f"{TASKS} tasks is replaced {ROLLS} times.\n"
        f"DNS shows each start and stop {LAG_SECONDS} s late, with a TTL of {dns.TTL_SECONDS} s.\n"
        "berthgate has a `dns` upstream and no option. "
        "HAProxy has `server-template`, checks, `redispatch`, and `retry-on` for GETs.\n"
        "nginx keeps no connections to a name in a variable, so it has a named upstream and is reloaded when the "
        "answer changes, as the usual sidecar does.\n"
        "A reload closes idle client connections, and a request that crosses such a close counts as failed.",
    )
    markdown.table(
        ["proxy", "stops", "failed GETs", "failed POSTs", "POSTs delivered twice"],
        ([o.proxy, o.stop, *map(str, (o.failed_gets, o.failed_posts, o.doubled_posts))] for o in outcomes),
    )
    targets = []
    for outcome in (outcome for outcome in outcomes if outcome.proxy not in PEERS):
        graceful = outcome.stop == GRACEFUL
        failed = outcome.failed_gets + (outcome.failed_posts if graceful else 0)
        who = f"Deploy with {outcome.stop} stops, {outcome.proxy}"
        targets.append(Target.at_most(f"{who}: failed {'requests' if graceful else 'GETs'}", failed, 0, "d"))
        targets.append(Target.at_most(f"{who}: POSTs delivered twice", outcome.doubled_posts, 0, "d"))
    return targets
