"""What a task's connections have in common."""

import asyncio
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import BinaryIO

# A request takes this long, so that a stop finds some in flight.
WORK_SECONDS = 0.002


@dataclass
class TaskState:
    deliveries: BinaryIO
    accepted: BinaryIO
    connections: set["Connection"] = field(default_factory=set)
    stopping: bool = False


class Connection(asyncio.Protocol, ABC):
    transport: asyncio.Transport

    def __init__(self, task: TaskState) -> None:
        self.task = task

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport
        self.task.connections.add(self)
        self.task.accepted.write(b".")
        if self.task.stopping:
            asyncio.get_running_loop().call_soon(self.wind_down)

    def connection_lost(self, exc: Exception | None) -> None:
        self.task.connections.discard(self)

    @abstractmethod
    def wind_down(self) -> None:
        """Begins a graceful close."""
