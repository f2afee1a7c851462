"""Replicas of berthgate that watch the stand-in's ECS cluster, and one origin that stands for all of its tasks."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from benches.ecs import cluster
from benches.ecs.account import Account
from benches.ecs.stand_in import StandIn
from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, Sandbox, open_sandbox
from benches.load.http1 import Request, get
from benches.load.traffic import Traffic
from benches.options import BERTHGATE, Options
from benches.proxies import berthgate, haproxy
from benches.proxies.features import KIB
from benches.proxies.proxy import Proxy

REPLICAS = 3
SMALLER_SIZES = (10, 100)
LOADED_HOSTS = [cluster.host(service) for service in range(cluster.LOADED)]
LOADED_TRAFFIC = Traffic(Request(f"/{KIB}", host=LOADED_HOSTS[0]), b"x" * KIB)
# A first round is paced to 5 task definitions a second.
ROUND_SECONDS = 600


@dataclass(frozen=True)
class Replica(Proxy):
    admin: int
    account: Account

    def metrics(self) -> dict[str, float]:
        """By the name and labels of each series."""
        page = get(self.admin, "/metrics", host=f"{LOOPBACK}:{self.admin}").body.decode()
        samples = (line.rpartition(" ") for line in page.splitlines() if line and not line.startswith("#"))
        return {series: float(value) for series, _, value in samples}

    def backends(self) -> float:
        return sum(value for series, value in self.metrics().items() if series.startswith("berthgate_backends{"))

    def rounds(self) -> int:
        """How many rounds of discovery it has finished."""
        return max(0, len(self.account.round_starts(self.name)) - 1)

    def wait_for_rounds(self, rounds: int) -> None:
        self.child.wait_until(lambda: self.rounds() >= rounds, ROUND_SECONDS, pause=0.5)

    def wait_for_all_tasks(self) -> None:
        self.wait_for_rounds(1)
        self.child.wait_until(lambda: self.backends() >= self.account.services * cluster.TASKS_EACH, pause=0.5)


@dataclass(frozen=True)
class Fleet:
    sandbox: Sandbox
    task_port: int
    # These share an account. Only the first is on the proxy's core, and gets load.
    replicas: Sequence[Replica]
    # Each of these has a smaller cluster in an account of its own.
    smaller: Sequence[Replica]


@contextmanager
def open_fleet(options: Options) -> Iterator[Fleet]:
    """Does not wait for discovery, which takes minutes."""
    with open_sandbox() as sandbox:
        task_port = _start_origin(sandbox)

        def account(services: int) -> Account:
            aws = StandIn(sandbox, options.binary_of(BERTHGATE), machine.load_cores())
            return Account(aws, services, options.definitions or services, task_port)

        shared = account(options.services)
        cores = [machine.proxy_cores(), *[machine.load_cores()] * (REPLICAS - 1)]
        replicas = [_start(sandbox, f"replica-{number}", options, shared, own) for number, own in enumerate(cores)]
        sizes = (size for size in SMALLER_SIZES if size < options.services)
        smaller = [
            _start(sandbox, f"replica-of-{size}", options, account(size), machine.load_cores()) for size in sizes
        ]
        yield Fleet(sandbox, task_port, replicas, smaller)


def _start_origin(sandbox: Sandbox) -> int:
    """This is HAProxy because it can bind to a device, and so answer on all of 127.0.0.0/8 and nowhere else."""
    port = sandbox.port()
    sections = f"""
        frontend tasks
            bind 0.0.0.0:{port} interface lo
            http-request return content-type text/plain string {LOADED_TRAFFIC.answer.decode()} if {{ path /{KIB} }}
            http-request return content-type text/plain string ok
    """
    haproxy.start_with(sandbox, "tasks", port, sections, machine.load_cores())
    return port


def _start(sandbox: Sandbox, name: str, options: Options, account: Account, cores: Sequence[int]) -> Replica:
    assert options.binary
    port, admin = sandbox.port(), sandbox.port()
    settings = {"discovery": {"ecs": {"clusters": [cluster.NAME]}}}
    child = berthgate.launch(
        sandbox, name, options.binary, settings, cores, port=port, admin=admin, aws=account.endpoint
    )
    return Replica(name, port, child, admin, account)
