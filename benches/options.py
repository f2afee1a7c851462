"""The command line."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benches.backends.faulty import Behaviour
from benches.backends.servers import SERVERS
from benches.ecs.cluster import LOADED, TASKS_EACH
from benches.scenarios.workloads import WORKLOADS

PROXIES = ("nginx", "haproxy", "berthgate", "berthgate-no-express", "relay")
NGINX, HAPROXY, BERTHGATE, NO_EXPRESS, RELAY = PROXIES
PEERS = (NGINX, HAPROXY)
# The name under which the binary of `--baseline` runs.
BASELINE = "baseline"
SCENARIOS = (
    "cpu",
    "workers",
    "latency",
    "idle",
    "slow-reader",
    "login",
    "deploy",
    "sidecar",
    "bad-tasks",
    "rollback",
    "scale",
    "soak",
)
CPU, WORKERS, LATENCY, IDLE, SLOW_READER, LOGIN, DEPLOY, SIDECAR, BAD_TASKS, ROLLBACK, SCALE, SOAK = SCENARIOS
GRACEFUL, KILL = STOPS = ("graceful", "kill")
FAULTS = [behaviour.value for behaviour in Behaviour if behaviour != Behaviour.FAIL_HALF]
# More would make the load last longer, and gunicorn needs a new connection for each request.
MAX_TASK_STOPS = 16


@dataclass(frozen=True)
class Options:
    binary: Path | None
    baseline: Path | None
    output: Path
    scenarios: list[str]
    proxies: list[str]
    workloads: list[str]
    rounds: int
    seconds: int
    stops: list[str]
    requests: int
    servers: list[str]
    task_stops: int
    faults: list[str]
    trial_seconds: int
    rollback_seconds: int
    services: int
    definitions: int | None
    soak_seconds: int

    def binary_of(self, name: str) -> Path:
        binary = self.baseline if name == BASELINE else self.binary
        assert binary, "it is built before any scenario runs"
        return binary

    @property
    def contenders(self) -> list[str]:
        """The proxies of most comparisons. Targets are for the defaults, so `express: false` only stands in."""
        left_out = (RELAY, NO_EXPRESS) if BERTHGATE in self.proxies else (RELAY,)
        return [proxy for proxy in self.proxies if proxy not in left_out]


def parse() -> Options:
    parser = argparse.ArgumentParser(prog="python3 -m benches", description="Compare berthgate with nginx and HAProxy.")
    add = parser.add_argument
    add("--binary", type=_absolute, help="a berthgate to use in place of a release build")
    add("--baseline", type=_absolute, metavar="BINARY", help="another berthgate, to compare with in the same rounds")
    add(
        "--output",
        type=Path,
        default="target/performance.json",
        metavar="FILE",
        help="gets the samples, and keeps those of other scenarios; default: %(default)s",
    )
    add("--scenarios", type=_some_of(SCENARIOS), default=",".join(SCENARIOS), help="default: %(default)s")
    add("--proxies", type=_some_of(PROXIES), default=",".join(PROXIES), help="default: %(default)s")
    add("--rounds", type=_positive, default=7, help="of each comparison; default: %(default)s")
    add("--seconds", type=_positive, default=1, help="of a proxy's turn in a round; default: %(default)s")
    add = parser.add_argument_group("cpu").add_argument
    add("--workloads", type=_some_of(list(WORKLOADS)), default=",".join(WORKLOADS), help="default: %(default)s")
    add = parser.add_argument_group("deploy").add_argument
    add("--stops", type=_some_of(STOPS), default=",".join(STOPS), help="SIGTERM or SIGKILL; default: %(default)s")
    add(
        "--requests",
        type=_positive,
        default=15_000,
        help="of each kind but GET, which has four times as many; default: %(default)s",
    )
    add = parser.add_argument_group("sidecar").add_argument
    add("--servers", type=_some_of(list(SERVERS)), default=",".join(SERVERS), help="default: %(default)s")
    add("--task-stops", type=_positive, default=MAX_TASK_STOPS, help="in each trial; default and most: %(default)s")
    add = parser.add_argument_group("bad-tasks").add_argument
    add("--faults", type=_some_of(FAULTS), default=",".join(FAULTS), help="default: %(default)s")
    add("--trial-seconds", type=_positive, default=60, help="default: %(default)s")
    add = parser.add_argument_group("rollback").add_argument
    add("--rollback-seconds", type=_positive, default=120, help="of load on the deployment; default: %(default)s")
    add = parser.add_argument_group("scale and soak").add_argument
    add("--services", type=_positive, default=1000, help=f"of {TASKS_EACH} tasks each; default: %(default)s")
    add("--definitions", type=_positive, help="task definitions; fewer start sooner; default: one for each service")
    add("--soak-seconds", type=_positive, default=600, help="default: %(default)s")
    options = Options(**vars(parser.parse_args()))
    if options.baseline:
        options.proxies.append(BASELINE)
    if options.services < LOADED:
        parser.error(f"--services must be at least {LOADED}")
    if options.task_stops > MAX_TASK_STOPS:
        parser.error(f"--task-stops must be at most {MAX_TASK_STOPS}")
    return options


def _some_of(choices: Sequence[str]) -> Callable[[str], list[str]]:
    def parse_list(text: str) -> list[str]:
        chosen = text.split(",")
        if not set(chosen) <= set(choices):
            raise argparse.ArgumentTypeError(f"give some of {','.join(choices)}")
        return [choice for choice in choices if choice in chosen]

    return parse_list


def _absolute(text: str) -> Path:
    return Path(text).resolve()


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"`{text}` is not a whole number above 0")
    return int(text)
