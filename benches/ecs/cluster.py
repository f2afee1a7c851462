"""The services and tasks of the fake ECS cluster, in the shapes that ECS gives them."""

import itertools
import json
import time
from dataclasses import dataclass
from ipaddress import IPv4Address

NAME = "bench"
ARN = "arn:aws:ecs:us-east-1:123456789012"
TASKS_EACH = 10
# The first services carry the load, and are never removed. berthgate keeps connections to each of their tasks.
LOADED = 10
# The services after those are replaced in turn.
TRANSIENT = 100
# Apart from the rest, so that only the addresses of real servers begin with 127.0.
FIRST_ADDRESS, ADDRESSES = IPv4Address("127.1.0.0"), 254 * 2**16
# Shares no factor with the number of addresses, so none is given twice.
STRIDE = 1_000_003


def host(service: int) -> str:
    return f"s{service:05}.example.com"


def address(task: int) -> str:
    return str(FIRST_ADDRESS + task * STRIDE % ADDRESSES)


@dataclass(frozen=True)
class Task:
    number: int
    service: int

    @property
    def id(self) -> str:
        return f"{self.number:032x}"


class Cluster:
    """A replacement takes the position of what it replaces, so a listing in pages never skips anything."""

    def __init__(self, services: int, definitions: int, port: int) -> None:
        self._definitions, self._port, self._created = definitions, port, time.time()
        self._task_numbers, self._service_numbers = itertools.count(), itertools.count(services)
        self._churns = itertools.count()
        # As JSON, since thousands are asked for in each round. Stopped tasks stay, as they do in ECS for an hour.
        self.described_tasks: dict[str, str] = {}
        self.services = list(range(services))
        self.tasks = [self._launch(service) for service in self.services for _ in range(TASKS_EACH)]

    def service_arns(self) -> list[str]:
        return [f"{ARN}:service/{NAME}/{_name(service)}" for service in self.services]

    def describe_service(self, name: str, with_tags: bool) -> str | None:
        service = int(name.removeprefix("service-"))
        if service not in self.services:
            return None
        description = {
            "serviceArn": f"{ARN}:service/{NAME}/{name}",
            "serviceName": name,
            "status": "ACTIVE",
            "desiredCount": TASKS_EACH,
            "taskDefinition": self._definition_arn(service),
            "createdAt": self._created,
            "tags": [{"key": "host-header", "value": host(service)}] if with_tags else [],
        }
        return json.dumps(description)

    def describe_definition(self, arn: str) -> dict[str, object]:
        mapping = {"containerPort": self._port, "hostPort": self._port, "protocol": "tcp"}
        container = {"name": "app", "image": "example/app", "essential": True, "portMappings": [mapping]}
        return {"taskDefinitionArn": arn, "networkMode": "awsvpc", "containerDefinitions": [container]}

    def churn(self) -> list[str]:
        """Replaces a loaded task, and every other time a whole service. Returns the transient services' hosts."""
        turn = next(self._churns)
        self._replace_task(turn % LOADED * TASKS_EACH + turn // LOADED % TASKS_EACH)
        transient = range(len(self.services))[LOADED : LOADED + TRANSIENT]
        if turn % 2 and transient:
            slot = transient[turn // 2 % len(transient)]
            self.services[slot] = next(self._service_numbers)
            for position in range(slot * TASKS_EACH, (slot + 1) * TASKS_EACH):
                self._replace_task(position)
        return [host(self.services[slot]) for slot in transient]

    def _replace_task(self, position: int) -> None:
        self._record(self.tasks[position], "STOPPED")
        self.tasks[position] = self._launch(self.services[position // TASKS_EACH])

    def _launch(self, service: int) -> Task:
        task = Task(next(self._task_numbers), service)
        self._record(task, "RUNNING")
        return task

    def _record(self, task: Task, status: str) -> None:
        ip = address(task.number)
        details = [
            {"name": "networkInterfaceId", "value": f"eni-{task.number:017x}"},
            {"name": "privateIPv4Address", "value": ip},
        ]
        description = {
            "taskArn": task_arn(task),
            "clusterArn": f"{ARN}:cluster/{NAME}",
            "taskDefinitionArn": self._definition_arn(task.service),
            "group": f"service:{_name(task.service)}",
            "launchType": "FARGATE",
            "lastStatus": status,
            "desiredStatus": status,
            "healthStatus": "UNKNOWN",
            "availabilityZone": f"us-east-1{'abc'[task.number % 3]}",
            "createdAt": time.time(),
            "attachments": [{"type": "ElasticNetworkInterface", "status": "ATTACHED", "details": details}],
            "containers": [{"name": "app", "lastStatus": status, "networkInterfaces": [{"privateIpv4Address": ip}]}],
        }
        self.described_tasks[task.id] = json.dumps(description)

    def _definition_arn(self, service: int) -> str:
        """A service that comes later always has its own."""
        family = service % self._definitions if service < len(self.services) else service
        return f"{ARN}:task-definition/{_name(family)}:1"


def task_arn(task: Task) -> str:
    return f"{ARN}:task/{NAME}/{task.id}"


def _name(service: int) -> str:
    return f"service-{service:05}"
