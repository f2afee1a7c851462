"""The limits on waiting for tasks, on the previews' API, on `state` and on what AWS answers."""

import itertools
import json
import ssl
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from acme_pki import make_identity
from login_rig import eventually, send
from test_limits_rig import (
    KIB,
    MIB,
    PORTS,
    Streams,
    Stub,
    address_of,
    closed_after_the_test,  # noqa: F401
    connect,
    one_is_refused_and_the_rest_wait,
    port,
    problems,
    run_until_ready,  # noqa: F401
    status_of,
    takes,
    takes_long,
)

TASK, OTHER_TASK = "a" * 32, "b" * 32
SERVICE = {"ecs": {"cluster": "prod", "service": "app"}, "port": 80}
TASK_HOSTS = [{"domain": "tasks.test", "cluster": "prod", "service": "app", "port": 80}]
PREVIEW = {
    "group": "family:app",
    "tags": [{"key": "ManagedBy", "value": "Mirage"}, {"key": "Subdomain", "value": "bG9naW4="}],
}
PREVIEWS = {
    "domain": "dev.test",
    "cluster": "prod",
    "task_definitions": ["app"],
    "auth": {"api": "none"},
    "launch": {"subnets": ["subnet-1"]},
}
LOGS = {"logDriver": "awslogs", "options": {"awslogs-group": "app", "awslogs-stream-prefix": "ecs"}}
NO_ROOM, NO_BACKEND, STARTING = b"no room", b"the route has no backend", b"the service is starting"
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def ecs(held):
    """The environment for a cluster whose one task stays as it is, and which never says anything about another.

    `calls` holds functions that answer in its place, by the name of the call.
    """

    def ecs(calls=None, **changes):
        task = {"taskArn": TASK, "taskDefinitionArn": "app:1", "group": "service:app"}
        task |= {"lastStatus": "PENDING", "desiredStatus": "RUNNING", **changes}
        container = {"name": "app", "portMappings": [{"containerPort": 80}], "logConfiguration": LOGS}
        answers = {
            "ListTasks": {"taskArns": [TASK]},
            "DescribeTasks": {"tasks": [task]},
            "DescribeTaskDefinition": {
                "taskDefinition": {"networkMode": "awsvpc", "containerDefinitions": [container]}
            },
            "ListServices": {"serviceArns": ["app"]},
            "DescribeServices": {"services": [{"serviceName": "app", "desiredCount": 1}]},
        }

        def answer(request):
            if OTHER_TASK.encode() in request.body:
                return stub.hang()
            call = request.headers.get("X-Amz-Target", "").rpartition(".")[2]
            return calls[call](request) if call in (calls or {}) else (200, answers.get(call, {}))

        stub = held(Stub(answer))
        return {"AWS_ENDPOINT_URL": stub.url}

    return ecs


def test_1000_requests_wait_10_seconds_for_a_task_that_is_starting(run, ecs):
    gate = run(env=ecs(), upstreams={"app": SERVICE}, routes=[{"upstream": "app"}])
    one_is_refused_and_the_rest_wait(Streams(gate.address, 1001), 10, NO_BACKEND, NO_BACKEND)


def test_1000_requests_wait_for_a_service_to_wake(run, ecs):
    upstreams = {"app": {**SERVICE, "wake": {"idle": "1h", "wait": "5s"}}}
    gate = run(env=ecs(), upstreams=upstreams, routes=[{"upstream": "app"}])
    one_is_refused_and_the_rest_wait(Streams(gate.address, 1001), 5, NO_ROOM, STARTING)


def test_1000_requests_wait_for_one_task(run, ecs):
    gate = run(env=ecs(), task_hosts=TASK_HOSTS)
    with Streams(gate.address, 1001, f"{TASK}.tasks.test") as streams:
        assert [NO_BACKEND in stream.body for stream in streams.within(5)] == [True]


def test_a_request_waits_2_minutes_for_a_task_or_a_sleeping_service(run, ecs, clock):
    upstreams, routes = ({"app": {**SERVICE, "wake": {"idle": "1h"}}}, [{"upstream": "app"}])
    gate = run(env=ecs() | clock.env, task_hosts=TASK_HOSTS, upstreams=upstreams, routes=routes)
    for host in (f"{TASK}.tasks.test", "app.test"):
        with takes_long(clock, 120) as skip, Streams(gate.address, 1, host) as streams:
            skip()
            assert len(streams.within(10)) == 1


def test_a_problem_is_cut_at_1000_characters(run, ecs):
    refusal = {"ListServices": lambda _: (400, {"__type": "ClientException", "message": "x" * 1001})}
    gate = run(env=ecs(refusal), discovery={"ecs": {"clusters": ["prod"]}})
    eventually(lambda: "xxx" in problems(gate))
    assert len(problems(gate)) == 1000


def test_a_poll_of_sqs_has_30_seconds(run, ecs, clock):
    polled = threading.Event()

    def poll(request):
        polled.set()
        return request.server.hang()

    env = ecs({"ReceiveMessage": poll}) | clock.env
    events = {"queue_url": f"{env['AWS_ENDPOINT_URL']}/111122223333/events"}
    gate = run(env=env, discovery={"ecs": {"clusters": ["prod"]}, "events": events})
    assert polled.wait(10)
    clock.skip(25)
    time.sleep(1.5)
    assert "ReceiveMessage" not in problems(gate)
    eventually(lambda: "ReceiveMessage" in problems(gate), 6)


def test_a_relaunch_has_15_minutes(run, ecs, clock):
    stops = []
    old = {
        "taskArn": TASK,
        "taskDefinitionArn": "app:1",
        "lastStatus": "PENDING",
        "desiredStatus": "RUNNING",
        **PREVIEW,
    }
    new = {**old, "taskArn": "c" * 32, "startedBy": f"berthgate/{time.time() * 1000:.0f}-1/1"}
    calls = {
        "ListTasks": lambda _: (200, {"taskArns": [TASK, new["taskArn"]]}),
        "DescribeTasks": lambda _: (200, {"tasks": [old, new]}),
        "StopTask": lambda request: (stops.append(json.loads(request.body)), (200, {}))[1],
    }
    run(env=ecs(calls) | clock.env, previews=PREVIEWS)
    clock.skip(15 * 60 - 20)
    time.sleep(6)
    assert stops == []
    clock.skip(20)
    eventually(lambda: stops != [])
    assert (stops[0]["task"], "within 15m" in stops[0]["reason"]) == (new["taskArn"], True)


def test_a_look_up_has_5_seconds(run, ecs):
    gate = run(env=ecs(), task_hosts=TASK_HOSTS)
    with takes(5):
        assert send(gate.address, f"http://{OTHER_TASK}.tasks.test/").status == 503


def test_the_long_waits(run, ecs, held, tmp_path):
    """One test for a preview, a new task, `RunTask` and the CA, since it has to wait out 30 s."""
    throttled = {"RunTask": lambda _: (400, {"__type": "ThrottlingException"})}
    of_previews = run(env=ecs(throttled, **PREVIEW), previews=PREVIEWS)
    interface = {"networkInterfaces": [{"privateIpv4Address": "127.0.0.1"}]}
    hosts = [{**TASK_HOSTS[0], "port": held(port()).getsockname()[1]}]
    of_tasks = run(env=ecs(lastStatus="RUNNING", containers=[interface]), task_hosts=hosts)
    pinned = held(Streams(of_tasks.address, 1, f"{TASK}.tasks.test"))
    acme = {"domains": ["shop.test"], "directory": f"https://{address_of(held(port(8)))}/"}
    of_acme = run(state=str(tmp_path), acme=acme)
    visitors = Streams(of_previews.address, 1001, "login.dev.test")

    with ThreadPoolExecutor() as pool:
        waited = pool.submit(one_is_refused_and_the_rest_wait, visitors, 30, NO_ROOM, STARTING)
        launch = json.dumps({"subdomain": "other", "branch": "main", "taskdef": ["app"]}).encode()
        head = b"POST /api/launch HTTP/1.1\r\nHost: previews.dev.test\r\nContent-Type: application/json\r\n"
        began = time.monotonic()
        with connect(of_previews.address, head + b"Content-Length: %d\r\n\r\n" % len(launch) + launch) as client:
            client.settimeout(30)
            assert status_of(client) == 500
        # The pauses double, and none begins that would end too late.
        assert 7 < time.monotonic() - began < 24
        assert "cannot reach the CA" not in problems(of_acme)
        waited.result()

    eventually(lambda: "cannot reach the CA: no answer in time" in problems(of_acme))
    assert [b"refused the connection" in stream.body for stream in pinned.within(60)] == [True]
    # The time counts from when the task was first seen, which was before the request.
    eventually(lambda: of_tasks.stdout.read_text().endswith("\n"))
    assert 25_000 < json.loads(of_tasks.stdout.read_text())["duration_ms"] < 32_000


def test_a_log_is_read_up_to_about_8_mib(run, ecs):
    pages = itertools.count(1)

    def page(_):
        return 200, {"events": [{"timestamp": 1, "message": "x" * MIB}], "nextBackwardToken": f"b/{next(pages)}"}

    gate = run(env=ecs({"GetLogEvents": page}, **PREVIEW), previews=PREVIEWS)
    note, *lines = json.loads(send(gate.address, "http://previews.dev.test/api/logs?subdomain=login").text)["result"]
    assert ("only the last 8 lines" in note, len(lines)) == (True, 8)


def test_a_log_is_read_for_100_pages(run, ecs, clock):
    pages = itertools.count(1)

    def page(_):
        # These calls are paced to two a second.
        clock.skip(0.5)
        return 200, {"events": [{"timestamp": 1, "message": "x"}], "nextBackwardToken": f"b/{next(pages)}"}

    gate = run(env=ecs({"GetLogEvents": page}, **PREVIEW) | clock.env, previews=PREVIEWS)
    note, *lines = json.loads(send(gate.address, "http://previews.dev.test/api/logs?subdomain=login").text)["result"]
    assert ("only the last 100 lines" in note, len(lines)) == (True, 100)


def test_cloud_map_is_asked_for_1000_instances(run, ecs):
    def instances(request):
        ports = range(1, 1002)[: json.loads(request.body)["MaxResults"]]
        places = [{"AWS_INSTANCE_IPV4": "127.0.0.1", "AWS_INSTANCE_PORT": str(it)} for it in ports]
        return 200, {"Instances": [{"InstanceId": str(at), "Attributes": it} for at, it in enumerate(places)]}

    calls = {
        "ListNamespaces": lambda _: (200, {"Namespaces": [{"Id": "ns-1", "Name": "prod"}]}),
        "ListServices": lambda _: (200, {"Services": [{"Id": "srv-1", "Name": "app"}]}),
        "DiscoverInstances": instances,
    }
    gate = run(env=ecs(calls), upstreams={"app": {"cloud_map": {"namespace": "prod", "service": "app"}}})
    [upstream] = json.loads(send(gate.admin, "http://localhost/api/routes").text)["upstreams"]
    assert len(upstream["backends"]) == 1000


@pytest.mark.parametrize(("size", "words"), [(MIB, "missing field"), (MIB + 1, "length limit exceeded")])
def test_an_answer_from_the_ca_may_have_1_mib(run, held, tmp_path, size, words):
    identity, tls = make_identity(tmp_path), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(identity.cert_file, identity.key_file)
    ca = held(Stub(lambda _: (200, b"{}".ljust(size)), tls))
    acme = {"domains": ["shop.test"], "directory": f"https://{ca.address}/", "ca_file": str(identity.ca_file)}
    gate = run(state=str(tmp_path), acme=acme)
    eventually(lambda: words in problems(gate))


@pytest.fixture(scope="module")
def api(start_for_module):
    demo = start_for_module("demo", *PORTS)
    eventually(lambda: send(demo.admin, "http://localhost/readyz").status == 200, 30)

    def api(target: str, body: dict | None = None, size: int = 0) -> int:
        headers, text = {"X-Token": "demo", "Content-Type": "application/json"}, body and json.dumps(body).ljust(size)
        url = f"http://previews.localhost/api/{target}"
        return send(demo.address, url, headers, "POST" if body else "GET", text).status

    return api


@pytest.mark.parametrize(
    ("field", "last", "past"),
    [
        ("subdomain", "ab", "a"),
        ("subdomain", "a" * 63, "a" * 64),
        ("branch", "b" * 255, "b" * 256),
        ("taskdef", ["storefront"] * 10, ["storefront"] * 11),
    ],
    ids=["shortest name", "longest name", "value", "tasks"],
)
def test_a_launch_has_limits(api, field, last, past):
    launch = {"subdomain": "login", "branch": "main", "taskdef": ["storefront"]}
    assert [api("launch", launch | {field: value}) for value in (last, past)] == [200, 400]


def test_a_body_on_the_api_may_have_64_kib(api):
    assert [api("terminate", {"subdomain": "nobody"}, size) for size in (64 * KIB, 64 * KIB + 1)] == [200, 400]


def test_a_duration_on_the_api_may_be_366_days(api):
    year = 366 * 86400
    assert [api(f"access?subdomain=login&duration={it}") for it in (year, year + 1)] == [200, 400]
    assert [api("purge", {"duration": it}) for it in (299, 300, year, year + 1)] == [400, 200, 200, 400]


@pytest.mark.parametrize("count", [100, 101])
def test_100_routed_hosts_get_a_certificate(run, held, tmp_path, count):
    acme = {"domains": ["*.shop.test"], "challenge": "http-01", "directory": f"https://{address_of(held(port()))}/"}
    routes = [{"host": f"h{at}.shop.test", "respond": {"status": 204}} for at in range(count)]
    gate = run(state=str(tmp_path), acme=acme, routes=routes)
    eventually(lambda: problems(gate).count("cannot reach the CA") == 100, 60)
    assert ("more than 100 routed hosts" in problems(gate)) == (count > 100)
    challenge = "http://h0.shop.test/.well-known/acme-challenge/"
    assert [send(gate.address, challenge + "t" * length).status for length in (256, 257)] == [200, 204]


@pytest.mark.parametrize(("name", "size"), [("inventory", 64 * MIB), ("wake", 16 * MIB)])
def test_an_object_in_state_that_is_too_large_counts_as_damaged(run, ecs, tmp_path, name, size):
    stored = (SAMPLES / f"{name}-1.json").read_bytes().strip().rjust(size + 1)
    (file := tmp_path / f"{name}.json").write_bytes(stored)
    gate = run(env=ecs(), state=str(tmp_path), upstreams={"app": {**SERVICE, "wake": {"idle": "1h"}}})
    eventually(lambda: f"{name}.json: it is damaged" in problems(gate), 30)
    assert file.stat().st_size == len(stored)
    file.unlink()


def test_the_saved_inventory_has_5_seconds_to_be_read(start, held):
    with takes(5):
        silent = {"AWS_ENDPOINT_URL": f"http://{address_of(held(port(8)))}"}
        gate = start("run", *PORTS, "--config-yaml", "state: s3://bucket/gate", env=silent)
    assert "no answer in time" in problems(gate)


@pytest.fixture
def read_from_s3(berthgate, clean_env):
    def read(endpoint: str) -> str:
        command, env = [berthgate, "iam-policy", "-c", "s3://bucket/key"], {**clean_env, "AWS_ENDPOINT_URL": endpoint}
        done = subprocess.run(command, env=env, capture_output=True, text=True)
        assert done.returncode == 1
        return done.stderr

    return read


def test_a_call_to_aws_has_10_seconds(read_from_s3, held):
    with takes(10):
        assert "no answer in time" in read_from_s3(f"http://{address_of(held(port(8)))}")


@pytest.mark.parametrize(("size", "limit"), [(64 * MIB, "4 MiB"), (64 * MIB + 1, "64 MiB")])
def test_an_answer_from_aws_may_have_64_mib(read_from_s3, held, size, limit):
    assert f"limit of {limit}" in read_from_s3(held(Stub(lambda _: (200, b"#" * size))).url)
