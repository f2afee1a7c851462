"""A scratch directory and the processes that run in it, all gone when the `with` block ends."""

import itertools
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

LOOPBACK = "127.0.0.1"
START_SECONDS = 20
REPOSITORY = Path(__file__).parents[2]


class BenchError(Exception):
    """The run cannot give figures that deserve trust."""


@dataclass(frozen=True)
class Child:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def error(self, what: str) -> BenchError:
        return BenchError(f"{self.name} {what}\n{self.log.read_text(errors='replace')[-2000:]}".strip())

    def check_alive(self) -> None:
        if self.process.poll() is not None:
            raise self.error(f"exited with status {self.process.returncode}")

    def wait_until(self, ready: Callable[[], bool], seconds: int = START_SECONDS, pause: float = 0.05) -> None:
        deadline = time.monotonic() + seconds
        while not ready():
            self.check_alive()
            if time.monotonic() > deadline:
                raise self.error(f"was not ready after {seconds} s")
            time.sleep(pause)

    def kill(self) -> None:
        """Ends the child's own process group, which takes nginx's workers along."""
        # Once the child is reaped, its id may be another process's.
        if self.process.returncode is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Sandbox:
    def __init__(self, directory: Path, cleanup: ExitStack) -> None:
        self.directory = directory
        self._cleanup = cleanup
        self._ports: set[int] = set()
        self._log_numbers = itertools.count()

    def write(self, name: str, content: str | bytes) -> Path:
        """Replaces the file in one step, since a running server may be reading it."""
        draft = self.directory / f"{name}.{threading.get_ident()}.new"
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        return draft.replace(self.directory / name)

    def port(self) -> int:
        while True:
            with socket.socket() as probe:
                probe.bind((LOOPBACK, 0))
                port: int = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return port

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        cores: Sequence[int] = (),
        env: Mapping[str, str] | None = None,
        stdout: Path | None = None,
        piped: bool = False,
    ) -> Child:
        """With `piped`, the caller talks to the child over its standard input and output."""
        pin = [find("taskset"), "--cpu-list", ",".join(map(str, cores))] if cores else []
        log = self.directory / f"{name}-{next(self._log_numbers)}.log"
        with log.open("ab") as errors, (stdout or log).open("ab") as output:
            process = subprocess.Popen(
                [*pin, find(str(command[0])), *command[1:]],
                stdin=subprocess.PIPE if piped else subprocess.DEVNULL,
                stdout=subprocess.PIPE if piped else output,
                stderr=errors,
                cwd=self.directory,
                # Nothing is inherited: a BERTHGATE_* or proxy variable would change what is measured.
                env={"PYTHONPATH": str(REPOSITORY), **(env or {})},
                start_new_session=True,
            )
        child = Child(name, process, log)
        self._cleanup.callback(child.kill)
        return child


@contextmanager
def open_sandbox() -> Iterator[Sandbox]:
    with tempfile.TemporaryDirectory(prefix="berthgate-bench-") as directory, ExitStack() as cleanup:
        yield Sandbox(Path(directory), cleanup)


def find(program: str) -> str:
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin")
    if path is None:
        raise BenchError(f"{program} is not installed")
    return path


def python_module(module: str, *arguments: object) -> list[str]:
    """The command that runs one of these modules as a process of its own."""
    return [sys.executable, "-B", "-m", module, *map(str, arguments)]


def accepts(port: int, address: str = LOOPBACK) -> bool:
    with socket.socket() as probe:
        probe.settimeout(1)
        return probe.connect_ex((address, port)) == 0
