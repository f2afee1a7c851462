"""The benchmarks' own tools: a failure that they did not count would flatter every proxy."""

import asyncio
import sys
from collections import Counter
from pathlib import Path

import pytest

sys.path.insert(0, str(Path(__file__).parents[2]))

from benches.backends.faulty import Behaviour, Tasks
from benches.backends.servers import SERVERS
from benches.harness.sandbox import LOOPBACK, BenchError, open_sandbox
from benches.load import open_loop
from benches.load.open_loop import OpenLoopClients, Outcome
from benches.load.paced import Kind
from benches.options import MAX_TASK_STOPS
from benches.scenarios import bad_tasks, rollback, sidecar


def load_one_task(behaviour, requests):
    with open_sandbox() as sandbox:
        tasks = Tasks(sandbox, {LOOPBACK: behaviour})
        clients = OpenLoopClients([tasks.port], requests, 1)
        asyncio.run(clients.run())
        assert tasks.arrivals() == {LOOPBACK: requests}
        assert tasks.deliveries().total() == requests // 5
        return open_loop.totals(clients.outcomes, tasks.deliveries())


@pytest.mark.parametrize(
    ("behaviour", "failures"),
    [
        (Behaviour.HEALTHY, {}),
        (Behaviour.ANSWER_500, {"500": 10}),
        (Behaviour.ANSWER_503, {"503": 10}),
        (Behaviour.HANG, {"timeout": 10}),
        (Behaviour.RESET, {"closed": 10}),
    ],
)
def test_each_fault_is_counted_by_its_cause(behaviour, failures):
    totals = load_one_task(behaviour, 10)
    assert totals["sent"] == 10
    assert totals["failures"] == failures
    assert totals["failed_gets"] == (8 if failures else 0)


def test_a_slow_task_answers_late_but_well():
    totals = load_one_task(Behaviour.SLOW, 5)
    assert totals["failures"] == {}
    assert totals["p99_ms"] >= 1000


def test_the_bad_revision_fails_about_half_of_its_requests():
    assert 40 <= load_one_task(Behaviour.FAIL_HALF, 100)["failures"]["500"] <= 60


def test_a_body_that_arrived_twice_is_counted_even_if_its_request_failed():
    outcomes = [Outcome(Kind.POST, "a", 0.1, "502"), Outcome(Kind.POST, "b", 0.1, None)]
    assert open_loop.totals(outcomes, Counter(a=2, b=1))["duplicates"] == 1


def test_a_success_that_no_task_recorded_makes_the_run_invalid():
    with pytest.raises(BenchError, match="no task recorded"):
        open_loop.totals([Outcome(Kind.POST, "a", 0.1, None)], Counter())


def test_a_whole_run_sends_100_000_requests_with_the_sidecar():
    per_second = sum(server.per_second for server in SERVERS.values())
    assert per_second * sidecar.load_seconds(MAX_TASK_STOPS) * len(sidecar.CHANGE_TITLES) >= 100_000


def missed(report):
    return [target.what for target in report.targets if not target.met]


def counts(failed=0, **others):
    return {"sent": 1000, "failures": {"500": failed}, "failed_gets": 0, "duplicates": 0, "p99_ms": 50} | others


@pytest.mark.parametrize(
    ("fault", "proxy", "change", "miss"),
    [
        ("500", "berthgate", {"failed": 5}, None),
        ("500", "berthgate", {"failed": 6}, "Failed requests in berthgate's worst trial, %"),
        ("500", "nginx", {"failed": 600, "duplicates": 1}, None),
        ("500", "berthgate-retry-on", {"failed_gets": 1}, "Failed GETs with `retry_on`"),
        ("500", "berthgate-retry-on", {"duplicates": 1}, "POSTs that berthgate delivered twice"),
        ("slow", "berthgate", {"p99_ms": 100}, None),
        ("slow", "berthgate", {"p99_ms": 101}, "p99 with a slow task, to that with none"),
    ],
)
def test_the_bad_task_targets(fault, proxy, change, miss):
    results = {name: {"berthgate": counts(bad_share=0.1)} for name in ("healthy", "500", "slow")}
    results[fault][proxy] = counts(bad_share=0.1, **change)
    assert missed(bad_tasks.report(results)) == ([miss] if miss else [])


@pytest.mark.parametrize(
    ("side", "change", "miss"),
    [
        ("without", {"failed": 9}, None),
        ("with", {"failed": 1}, "Failed requests with the sidecar"),
        ("without", {"duplicates": 1}, "Requests delivered twice, with it or without"),
    ],
)
def test_the_sidecar_targets(side, change, miss):
    trials = {name: {"with": counts(stops=1), "without": counts(stops=1)} for name in ("rolling", "scale-in")}
    trials["scale-in"][side] = counts(stops=1, **change)
    assert missed(sidecar.report({"node": {"version": "20", "counts": trials}})) == ([miss] if miss else [])


SIGHTING = {"seconds": 5.0, "problem": "app:2 fails"}


@pytest.mark.parametrize(
    ("change", "miss"),
    [
        ({"failed": 9}, None),
        ({"failed": 10}, "With steps: failed requests, %"),
        ({"call_seconds": 30.1}, "With steps: rollback call, s"),
        ({"call_seconds": None}, "With steps: rollback call, s"),
        ({"sightings": [SIGHTING, None]}, "With steps: replicas that report it"),
    ],
)
def test_the_rollback_targets(change, miss):
    good = {"call_seconds": 30.0, "sightings": [SIGHTING, SIGHTING], "new_task_requests": 20}
    assert missed(rollback.report({"steps": counts(**good | change)})) == ([miss] if miss else [])
