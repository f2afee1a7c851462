"""A stand-in ECS task, run as a process of its own: `task ADDRESS HTTP_PORT GRPC_PORT DELIVERIES CONNECTIONS`.

It appends each request's body to the file DELIVERIES before it answers, and one byte for each connection to
CONNECTIONS. Both are unbuffered, so SIGKILL loses nothing. On SIGTERM it does what most servers do: it stops
accepting, tells each connection to wind down, and exits when all have closed.
"""

import asyncio
import signal
import sys

from benches.backends.task.grpc import GrpcConnection
from benches.backends.task.http1 import Http1Connection
from benches.backends.task.state import TaskState

STOP_SECONDS = 2


async def serve(task: TaskState, address: str, http_port: int, grpc_port: int) -> None:
    loop = asyncio.get_running_loop()
    terminated = asyncio.Event()
    loop.add_signal_handler(signal.SIGTERM, terminated.set)
    servers = [
        await loop.create_server(lambda: GrpcConnection(task), address, grpc_port, backlog=512),
        await loop.create_server(lambda: Http1Connection(task), address, http_port, backlog=512),
    ]
    await terminated.wait()

    task.stopping = True
    for server in servers:
        server.close()
    for connection in list(task.connections):
        connection.wind_down()
    deadline = loop.time() + STOP_SECONDS
    while True:
        # Sleeping first lets a connection that was accepted just now be counted.
        await asyncio.sleep(0.05)
        if not task.connections or loop.time() > deadline:
            return


def main(address: str, http_port: str, grpc_port: str, deliveries_path: str, connections_path: str) -> None:
    with open(deliveries_path, "ab", buffering=0) as deliveries, open(connections_path, "ab", buffering=0) as accepted:
        asyncio.run(serve(TaskState(deliveries, accepted), address, int(http_port), int(grpc_port)))


if __name__ == "__main__":
    main(*sys.argv[1:])
