"""The real servers: how each is started, and how much load it gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benches.harness.sandbox import python_module

APPS = "benches.backends.apps"


@dataclass(frozen=True)
class Server:
    # Its words may hold `{address}` and `{port}`.
    command: Sequence[str]
    # The requests that one service gets.
    per_second: int
    work_seconds: float = 0.05
    # They are sent this many at once.
    burst: int = 1
    grpc: bool = False

    def command_for(self, address: str, port: int) -> list[str]:
        return [word.replace("{address}", address).replace("{port}", str(port)) for word in self.command]


SERVERS = {
    # Its default worker takes one request at a time, each on a new connection, so it gets few. They take longer
    # and come in bursts, since it loses only those that wait in its backlog.
    "gunicorn": Server(
        python_module("gunicorn", "--bind={address}:{port}", f"{APPS}.wsgi:app"), 22, work_seconds=0.15, burst=16
    ),
    "uvicorn": Server(
        python_module("uvicorn", "--host={address}", "--port={port}", "--no-access-log", f"{APPS}.asgi:app"), 275
    ),
    "node": Server(["node", str(Path(__file__).parent / "apps/node_server.mjs"), "{address}", "{port}"], 455),
    "grpcio": Server(python_module(f"{APPS}.grpc_server", "{address}", "{port}"), 180, grpc=True),
}
