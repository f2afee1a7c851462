"""One AWS account: the fake ECS's process, and the calls that it has had."""

import json
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from benches.ecs.fake_ecs import THROTTLED
from benches.harness import machine
from benches.harness.sandbox import Sandbox, accepts
from benches.load.http1 import get


@dataclass(frozen=True)
class Call:
    time: float
    caller: str
    action: str
    opens_round: bool
    error: str


class Account:
    def __init__(self, sandbox: Sandbox, services: int, definitions: int, task_port: int) -> None:
        self.services, self.port = services, sandbox.port()
        self._calls = sandbox.write(f"ecs-{services}.calls", "")
        arguments = map(str, (self.port, services, definitions, task_port, self._calls))
        command = [sys.executable, "-B", "-m", f"{__package__}.fake_ecs", *arguments]
        env = {"PYTHONPATH": str(Path(__file__).parents[2])}
        self._child = sandbox.start(f"ecs-{services}", command, machine.load_cores(), env)
        self._child.wait_until(lambda: accepts(self.port))

    def churn(self) -> list[str]:
        """Returns the hosts of the services that come and go."""
        hosts: list[str] = json.loads(get(self.port, "/churn").body)
        return hosts

    def calls(self) -> list[Call]:
        self._child.check_alive()
        calls = [Call(*json.loads(line)) for line in self._calls.read_text().split("\n")[:-1]]
        if faulty := next((call for call in calls if call.error not in ("", THROTTLED)), None):
            raise self._child.error(f"refused {faulty.action} with {faulty.error}")
        return calls

    def round_starts(self, caller: str) -> list[float]:
        return [call.time for call in self.calls() if call.caller == caller and call.opens_round]

    def resting_rates(self, caller: str) -> dict[str, float]:
        """Calls a second for each action, over whole rounds. The first is left out, since it fills the caches."""
        _, start, *_, end = self.round_starts(caller)
        counts = Counter(call.action for call in self.calls() if call.caller == caller and start <= call.time < end)
        return {action: count / (end - start) for action, count in counts.items()}
