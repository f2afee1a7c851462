"""Fixtures that run the real binary on loopback, away from the caller's AWS account and settings."""

import os
import re
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import pytest

START_SECONDS = 30
LIBRARY_ROOTS = ("lib/*-linux-*", "lib64", "lib", "local/lib")


@dataclass(frozen=True)
class Instance:
    """A running berthgate. Addresses read `host:port`, and the paths hold its output so far."""

    process: subprocess.Popen[bytes]
    listeners: list[str]
    admin: str
    stdout: Path
    stderr: Path

    @property
    def address(self) -> str:
        return self.listeners[0]


class Clock:
    """Lets time skip ahead for the processes that start with `env`, so that a limit of minutes is met in seconds.

    A sleeping thread sees the skip when it next wakes, which berthgate's do within a second.
    """

    def __init__(self, file: Path):
        self.file, self.ahead = file, 0.0
        self.skip(0)
        # The `faketime` command knows the path, but fails if a killed process with the same id left a semaphore.
        found = [path for root in LIBRARY_ROOTS for path in Path("/usr").glob(f"{root}/faketime/libfaketimeMT.so.1")]
        if not found:
            pytest.fail("libfaketime is missing; install the package `faketime`", pytrace=False)
        self.env = {
            "LD_PRELOAD": str(found[0]),
            "FAKETIME_TIMESTAMP_FILE": str(file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "0",
        }

    def slowed(self, rate: float) -> dict[str, str]:
        """The environment for a process whose time runs at this rate, and does not skip."""
        return {**self.env, "FAKETIME": f"+0 x{rate}"}

    def skip(self, seconds: float) -> None:
        self.ahead += seconds
        (draft := self.file.with_suffix(".draft")).write_text(f"+{self.ahead}")
        draft.replace(self.file)


@pytest.fixture
def clock(tmp_path_factory: pytest.TempPathFactory) -> Clock:
    return Clock(tmp_path_factory.mktemp("clock") / "offset")


@pytest.fixture(scope="session")
def berthgate() -> Path:
    """The binary under test."""
    path = Path(os.environ.get("BERTHGATE_BIN", ""))
    if not path.is_file():
        pytest.fail("BERTHGATE_BIN must name the berthgate binary; `make test-py` sets it", pytrace=False)
    return path.resolve()


@pytest.fixture(scope="session")
def clean_env(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Mapping[str, str]]:
    """An environment with dummy keys, in which every AWS call is refused on loopback."""
    # A port that is bound but not listening refuses connections, and nothing else can take it.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield {
            "PATH": os.environ["PATH"],
            "HOME": str(tmp_path_factory.mktemp("home")),
            "LANG": "C.UTF-8",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_REGION": "us-east-1",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "AWS_EC2_METADATA_DISABLED": "true",
        }


@pytest.fixture
def start(
    berthgate: Path, clean_env: Mapping[str, str], tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Instance]]:
    """`start("run", "-c", path, env={...})` returns once the ports are open, which may be before readiness.

    `env` is added to `clean_env`. The caller puts both ports on 127.0.0.1:0, by flag, variable or file.
    """
    yield from launcher(berthgate, clean_env, tmp_path_factory)


@pytest.fixture(scope="module")
def start_for_module(
    berthgate: Path, clean_env: Mapping[str, str], tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Callable[..., Instance]]:
    """As `start`, for an instance that a file's tests share."""
    yield from launcher(berthgate, clean_env, tmp_path_factory)


def launcher(
    binary: Path, base: Mapping[str, str], directories: pytest.TempPathFactory
) -> Iterator[Callable[..., Instance]]:
    processes: list[subprocess.Popen[bytes]] = []

    def launch(*args: str | Path, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> Instance:
        directory = directories.mktemp("berthgate")
        stdout, stderr = directory / "stdout", directory / "stderr"
        with stdout.open("wb") as out, stderr.open("wb") as err:
            process = subprocess.Popen(
                [binary, *args],
                # A demo that is killed cannot remove its temporary files.
                env={**base, "TMPDIR": str(directory), **(env or {})},
                cwd=cwd or directory,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
            )
        processes.append(process)
        deadline = time.monotonic() + START_SECONDS
        # The admin port is announced last.
        while not (admin := announced("admin", stderr)):
            if process.poll() is not None or time.monotonic() > deadline:
                pytest.fail(f"berthgate did not start (exit status {process.returncode}):\n{stderr.read_text()}")
            time.sleep(0.02)
        return Instance(process, announced("clients", stderr), admin[0], stdout, stderr)

    yield launch
    for process in processes:
        process.kill()
        process.wait()
        # libfaketime removes these only at an orderly exit.
        for name in (f"faketime_shm_{process.pid}", f"sem.faketime_sem_{process.pid}"):
            Path("/dev/shm", name).unlink(missing_ok=True)


def announced(role: str, log: Path) -> list[str]:
    # The lookahead keeps a half-written line from passing for a shorter port.
    return re.findall(rf"listening for {role} on (\S+:\d+)(?=[\s\"])", log.read_text(errors="replace"))
