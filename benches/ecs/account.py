"""One AWS account: a stand-in that holds a cluster, and the calls that it has had."""

from collections import Counter
from dataclasses import dataclass

from benches.ecs.cluster import Cluster
from benches.ecs.stand_in import StandIn

THROTTLED = "ThrottlingException"


@dataclass(frozen=True)
class Quota:
    name: str
    burst: float
    per_second: float


@dataclass(frozen=True)
class Call:
    seconds: float
    access_key: str
    name: str
    is_next_page: bool
    quota: Quota
    error: str | None


class Account:
    def __init__(self, aws: StandIn, services: int, definitions: int, task_port: int) -> None:
        self.services = services
        self.endpoint = aws.endpoint
        self.cluster = Cluster(aws, services, definitions, task_port)
        self._aws = aws
        self._calls: list[Call] = []
        aws.ask("record_calls")

    def calls(self) -> list[Call]:
        for call in self._aws.ask("take_calls"):
            if call["error"] not in (None, THROTTLED):
                raise self._aws.child.error(f"refused {call['name']} with {call['error']}")
            self._calls.append(Call(**call | {"quota": Quota(**call["quota"])}))
        return self._calls

    def round_starts(self, access_key: str) -> list[float]:
        own = (call for call in self.calls() if call.access_key == access_key)
        return [call.seconds for call in own if call.name == "ecs:ListTasks" and not call.is_next_page]

    def resting_rates(self, access_key: str) -> dict[Quota, float]:
        """Calls a second against each quota, over whole rounds. The first is left out, since it fills the caches."""
        _, start, *_, end = self.round_starts(access_key)
        own = (call for call in self.calls() if call.access_key == access_key)
        counts = Counter(call.quota for call in own if start <= call.seconds < end)
        return {quota: count / (end - start) for quota, count in counts.items()}
