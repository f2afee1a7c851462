"""Plays the ECS agent for one service: runs each task's containers as processes, and stops them in ECS's order."""

import asyncio
import itertools
import signal
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benches.backends.servers import Server
from benches.ecs.stand_in import StandIn
from benches.harness.sandbox import Child, Sandbox, accepts
from benches.load.http1 import HOST

SERVICE = "app"
START_SECONDS = 60
# ECS's default `stopTimeout`.
STOP_SECONDS = 30
POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Task:
    id: str
    app: Child
    sidecar: Child | None


class Agent:
    """Creates a cluster in the stand-in, with one service that is tagged for `HOST`."""

    def __init__(
        self, sandbox: Sandbox, aws: StandIn, binary: Path, cluster: str, server: Server, *, with_sidecar: bool
    ) -> None:
        self._sandbox = sandbox
        self._aws = aws
        self._binary = binary
        self._cluster = cluster
        self._server = server
        self._with_sidecar = with_sidecar
        self._port = sandbox.port()
        self._numbers = itertools.count(1)
        self._deliveries = sandbox.write(f"deliveries-{cluster}", "")
        # When each application got its SIGTERM, by the monotonic clock.
        self.terminations: list[float] = []
        tags = {"host-header": HOST}
        if server.grpc:
            tags["berthgate.protocol"] = "h2c"
        aws.ask("add_cluster", cluster=cluster)
        aws.ask("put_service", cluster=cluster, name=SERVICE, tags=tags)
        self._definition = aws.ask("define", family=cluster, port=self._port)

    def deliveries(self) -> Counter[str]:
        """How often each request's body reached a task."""
        return Counter(self._deliveries.read_text().splitlines())

    async def start_task(self) -> Task:
        """The stand-in lists the task once it has passed a health check."""
        address = f"127.0.12.{next(self._numbers)}"
        env = {"DELIVERIES": str(self._deliveries), "WORK_SECONDS": str(self._server.work_seconds)}
        # A server may keep files in its home, and a task has a file system of its own.
        home = self._sandbox.directory / f"{self._cluster}-{address}"
        home.mkdir()
        app = self._sandbox.start(
            home.name, self._server.command_for(address, self._port), env=env | {"HOME": str(home)}
        )
        await _wait_until(app, lambda: accepts(self._port, address))
        sidecar = None
        if self._with_sidecar:
            sidecar = self._sandbox.start("sidecar", [self._binary, "sidecar"])
            log = sidecar.log
            # It prints its first line once it handles SIGTERM.
            await _wait_until(sidecar, lambda: log.stat().st_size > 0)
        url = f"{'tcp' if self._server.grpc else 'http'}://{address}:{self._port}"
        await _wait_for_success(self._sandbox.start("healthcheck", [self._binary, "healthcheck", "--url", url]))
        id = self._aws.ask("run_task", cluster=self._cluster, service=SERVICE, definition=self._definition, ip=address)
        return Task(id, app, sidecar)

    async def stop_task(self, task: Task) -> None:
        self._aws.ask("begin_stop", id=task.id)
        if task.sidecar:
            _terminate(task.sidecar)
            await _wait_for_success(task.sidecar)
        _terminate(task.app)
        self.terminations.append(time.monotonic())
        await _wait_for_exit(task.app)
        self._aws.ask("stop_task", id=task.id)


def _terminate(container: Child) -> None:
    """Only a container's first process gets the signal."""
    container.check_alive()
    container.process.send_signal(signal.SIGTERM)


async def _wait_until(child: Child, ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + START_SECONDS
    while not ready():
        child.check_alive()
        if time.monotonic() > deadline:
            raise child.error(f"was not ready after {START_SECONDS} s")
        await asyncio.sleep(POLL_SECONDS)


async def _wait_for_exit(child: Child) -> None:
    deadline = time.monotonic() + STOP_SECONDS
    while child.process.poll() is None:
        if time.monotonic() > deadline:
            raise child.error(f"did not exit within {STOP_SECONDS} s")
        await asyncio.sleep(POLL_SECONDS)


async def _wait_for_success(child: Child) -> None:
    await _wait_for_exit(child)
    if child.process.returncode != 0:
        raise child.error(f"exited with status {child.process.returncode}")
