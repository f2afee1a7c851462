"""The services and tasks of a large ECS cluster."""

import itertools
from dataclasses import dataclass
from ipaddress import IPv4Address

from benches.ecs.stand_in import StandIn

NAME = "bench"
TASKS_EACH = 10
# The first services carry the load, and are never removed. berthgate keeps connections to each of their tasks.
LOADED = 10
# The services after those are replaced in turn.
TRANSIENT = 100
# Apart from the rest, so that only the addresses of real servers begin with 127.0.
FIRST_ADDRESS = IPv4Address("127.1.0.0")
ADDRESSES = 254 * 2**16
# Shares no factor with the number of addresses, so none is given twice.
STRIDE = 1_000_003


def host(service: int) -> str:
    return f"s{service:05}.example.com"


def address(task: int) -> str:
    return str(FIRST_ADDRESS + task * STRIDE % ADDRESSES)


@dataclass(frozen=True)
class Service:
    number: int
    definition: str
    # Their ids, oldest first.
    tasks: list[str]

    @property
    def name(self) -> str:
        return f"service-{self.number:05}"


class Cluster:
    """Fills the stand-in's account with the cluster, and changes it."""

    def __init__(self, aws: StandIn, services: int, definitions: int, port: int) -> None:
        self._aws = aws
        self._port = port
        self._task_numbers = itertools.count()
        self._service_numbers = itertools.count()
        self._turns = itertools.count()
        aws.ask("add_cluster", cluster=NAME)
        shared = [self._define(f"app-{number}") for number in range(definitions)]
        self._services = [self._create(shared[number % definitions]) for number in range(services)]

    def churn(self) -> list[str]:
        """Replaces a loaded task, and every other time a whole service. Returns the transient services' hosts."""
        turn = next(self._turns)
        loaded = self._services[turn % LOADED]
        self._aws.ask("stop_task", id=loaded.tasks.pop(0))
        self._run_task(loaded)
        transient = range(len(self._services))[LOADED : LOADED + TRANSIENT]
        if turn % 2 and transient:
            slot = transient[turn // 2 % len(transient)]
            self._aws.ask("remove_service", cluster=NAME, name=self._services[slot].name)
            self._services[slot] = self._create(self._define(f"later-{turn}"))
        return [host(self._services[slot].number) for slot in transient]

    def _define(self, family: str) -> str:
        definition: str = self._aws.ask("define", family=family, port=self._port)
        return definition

    def _create(self, definition: str) -> Service:
        service = Service(next(self._service_numbers), definition, [])
        self._aws.ask("put_service", cluster=NAME, name=service.name, tags={"host-header": host(service.number)})
        for _ in range(TASKS_EACH):
            self._run_task(service)
        return service

    def _run_task(self, service: Service) -> None:
        ip = address(next(self._task_numbers))
        service.tasks.append(
            self._aws.ask("run_task", cluster=NAME, service=service.name, definition=service.definition, ip=ip)
        )
