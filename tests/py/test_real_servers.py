"""POSTs to real gunicorn and uvicorn, at the moments when those servers drop requests."""

import http.client
import itertools
import json
import socket
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from sidecar_rig import running_sidecar

PATIENCE_SECONDS = 30
DISCOVERY_LAG_SECONDS = 3
KEEP_ALIVE_SECONDS = 2

# Each takes the number of its listening socket.
GUNICORN = "gunicorn --bind fd://{} real_servers_app:wsgi"
UVICORN = (
    f"uvicorn --fd {{}} --timeout-keep-alive {KEEP_ALIVE_SECONDS} --lifespan off --no-access-log --no-proxy-headers "
    "real_servers_app:asgi"
)


@dataclass(frozen=True)
class Application:
    process: subprocess.Popen[bytes]
    port: int


def request(address, method, host="app.example.com", body=None):
    connection = http.client.HTTPConnection(address, timeout=PATIENCE_SECONDS)
    try:
        connection.request(method, "/", body, {"Host": host})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


@pytest.fixture
def posts(tmp_path):
    """The file in which the applications list the POSTs that they acted on."""
    return tmp_path / "posts"


@pytest.fixture
def serve(clean_env, posts, tmp_path):
    """`serve(command, count)` starts servers, and returns once each has answered."""
    env = {
        **clean_env,
        "POSTS_FILE": str(posts),
        "PYTHONPATH": str(Path(__file__).parent),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    processes = []

    def launch(command):
        # This copy of the socket is closed, so the port is gone once the server closes its own.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            # uvicorn sets this itself only on a socket of its own.
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            arguments = command.format(listener.fileno()).split()
            processes.append(subprocess.Popen(arguments, env=env, cwd=tmp_path, pass_fds=[listener.fileno()]))
            return Application(processes[-1], listener.getsockname()[1])

    def launch_all(command, count):
        applications = [launch(command) for _ in range(count)]
        for application in applications:
            assert request(f"127.0.0.1:{application.port}", "GET")[0] == 200
        return applications

    yield launch_all
    # SIGKILL would leave gunicorn's workers behind.
    for process in processes:
        process.terminate()
    for process in processes:
        process.wait(PATIENCE_SECONDS)


@pytest.fixture
def proxy(start, tmp_path):
    """`proxy(keys)` starts berthgate with these keys in its configuration, and returns once it is ready."""

    def launch(keys, env=None):
        file = tmp_path / "berthgate.yaml"
        file.write_text(json.dumps(keys))
        instance = start("run", "-c", file, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", env=env)
        eventually(lambda: request(instance.address, "GET", "unrouted.example.com")[0] == 404)
        return instance

    return launch


@pytest.fixture
def aws(berthgate, clean_env):
    """Sends a command to the stand-in AWS, and returns its answer."""
    pipe = subprocess.PIPE
    with subprocess.Popen([berthgate, "demo-aws"], env=clean_env, stdin=pipe, stdout=pipe, text=True) as process:

        def ask(command, **arguments):
            print(json.dumps({"command": command, **arguments}), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@contextmanager
def posting(address, clients=16):
    """Keeps clients sending numbered POSTs, and gives the status of each by its number."""
    statuses = {}
    numbers = itertools.count()
    finished = threading.Event()

    def client():
        while not finished.wait(0.01):
            number = str(next(numbers))
            statuses[number], _ = request(address, "POST", body=number)

    with ThreadPoolExecutor(clients) as pool:
        running = [pool.submit(client) for _ in range(clients)]
        try:
            yield statuses
        finally:
            finished.set()
        for each in running:
            each.result()


class GunicornService:
    """Four tasks behind berthgate. Each has one worker and more clients, so requests wait in its backlog."""

    def __init__(self, aws, serve, proxy):
        self.aws = aws
        aws("add_cluster", cluster="prod")
        aws("put_service", cluster="prod", name="app", tags={"host-header": "app.example.com"})
        self.tasks = {}
        for application in serve(GUNICORN, 4):
            definition = aws("define", family="app", port=application.port)
            task = aws("run_task", cluster="prod", service="app", definition=definition, ip="127.0.0.1")
            self.tasks[task] = application
        discovery = {"interval": "200ms", "ecs": {"clusters": ["prod"]}}
        self.address = proxy({"discovery": discovery}, {"AWS_ENDPOINT_URL": aws("endpoint")}).address
        self.stopping = dict(list(self.tasks.items())[:3])

    def report_the_stops_late(self):
        time.sleep(DISCOVERY_LAG_SECONDS)
        for task in self.stopping:
            self.aws("stop_task", id=task)


@pytest.fixture
def service(aws, serve, proxy):
    return GunicornService(aws, serve, proxy)


def wait_for_more(statuses, count):
    enough = len(statuses) + count
    eventually(lambda: len(statuses) >= enough)


def test_gunicorn_with_the_sidecar_loses_no_post_and_gets_none_twice(service, berthgate, posts):
    with ExitStack() as stack:
        arguments = ["sidecar", "--linger", f"{DISCOVERY_LAG_SECONDS + 3}s"]
        sidecars = [stack.enter_context(running_sidecar(berthgate, arguments)) for _ in service.stopping]
        with posting(service.address) as statuses:
            wait_for_more(statuses, 60)
            for sidecar in sidecars:
                sidecar.terminate()
            # As the ECS agent does, each application is signalled the moment that its sidecar has exited.
            with ThreadPoolExecutor(len(sidecars)) as agent:
                stops = agent.map(stop_after, sidecars, service.stopping.values())
                service.report_the_stops_late()
                assert list(stops) == [0] * len(sidecars)
            wait_for_more(statuses, 30)
    assert Counter(statuses.values()) == {200: len(statuses)}
    assert sorted(posts.read_text().split()) == sorted(statuses)


def stop_after(sidecar, application):
    sidecar.wait(PATIENCE_SECONDS)
    application.process.terminate()
    return application.process.wait(PATIENCE_SECONDS)


def test_gunicorn_without_the_sidecar_loses_posts_but_gets_none_twice(service, posts):
    with posting(service.address) as statuses:
        wait_for_more(statuses, 60)
        for application in service.stopping.values():
            application.process.terminate()
        service.report_the_stops_late()
    assert set(statuses.values()) == {200, 502}
    assert set(Counter(posts.read_text().split()).values()) == {1}


def test_posts_aimed_at_uvicorns_idle_close_all_succeed(serve, proxy, posts):
    (application,) = serve(UVICORN, 1)
    # Each client has an upstream, and so a backend connection, to itself.
    names = [f"app{number}" for number in range(40)]
    keys = {
        "threads": 1,
        "upstreams": {name: {"servers": [f"127.0.0.1:{application.port}"]} for name in names},
        "routes": [{"host": name, "upstream": name} for name in names],
    }
    address = proxy(keys).address
    # From 4 ms before the close to 1 ms after it.
    offsets = [-0.004, -0.002, -0.001, 0, 0.001]

    def client(name):
        """The status of each POST, and the port from which uvicorn got it."""
        time.sleep(names.index(name) / len(names))
        answers = [request(address, "POST", name, f"{name}-first"), request(address, "POST", name, f"{name}-second")]
        for offset in offsets:
            time.sleep(KEEP_ALIVE_SECONDS + offset)
            answers.append(request(address, "POST", name, f"{name}-{offset}"))
        return answers

    with ThreadPoolExecutor(len(names)) as pool:
        clients = list(pool.map(client, names))

    sent = sum(map(len, clients))
    assert Counter(status for answers in clients for status, _ in answers) == {200: sent}
    assert Counter(Counter(posts.read_text().split()).values()) == {1: sent}
    # Few aimed POSTs would lose the race, so check too that none ran it. A busy connection is still used again.
    for (_, first), (_, second), *aimed in clients:
        assert first == second
        ports = [second, *(port for _, port in aimed)]
        assert all(earlier != later for earlier, later in itertools.pairwise(ports))
