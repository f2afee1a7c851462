"""Starts and stops the two proxies, and runs the import."""

import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from .case import Case
from .client import is_ready
from .rig import Rig

START_SECONDS = 30


class StartError(Exception):
    """A proxy did not come up. The text holds its log."""


@dataclass(frozen=True)
class Import:
    status: int
    yaml: str
    notes: str


def run_import(rig: Rig, case: Case) -> Import:
    """The template's variables are not set yet: they get their values when berthgate starts."""
    file = rig.directory / "site.conf"
    file.write_text(case.template())
    command = [str(rig.berthgate), "import", "nginx", file.name]
    done = subprocess.run(command, cwd=rig.directory, env=environment(rig), capture_output=True, text=True, timeout=60)
    return Import(done.returncode, done.stdout, done.stderr)


@contextlib.contextmanager
def berthgate(rig: Rig, case: Case, yaml: str) -> Iterator[None]:
    file = rig.directory / "berthgate.yaml"
    file.write_text(yaml)
    command = [str(rig.berthgate), "run", "-c", str(file), "--admin", f"127.0.0.1:{rig.admin_port}"]
    variables = {**environment(rig), **case.environment}
    with running(command, variables, rig.directory / "berthgate.log", lambda: is_ready(rig.admin_port)):
        yield


@contextlib.contextmanager
def nginx(rig: Rig, case: Case) -> Iterator[None]:
    binary = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not binary:
        raise FileNotFoundError("nginx is not installed")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    file = rig.directory / "nginx.conf"
    file.write_text(f"events {{}} http {{ access_log off; {paths} {case.filled(case.template())} }}")
    settings = "daemon off; master_process off; pid nginx.pid;"
    command = [binary, "-p", str(rig.directory), "-c", str(file), "-e", "stderr", "-g", settings]
    # nginx writes this file once it listens.
    pid_file = rig.directory / "nginx.pid"
    pid_file.unlink(missing_ok=True)
    with running(command, {}, rig.directory / "nginx.log", pid_file.exists):
        yield


def environment(rig: Rig) -> dict[str, str]:
    return {
        "HOME": str(rig.directory),
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{rig.closed_port}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


@contextlib.contextmanager
def running(command: Sequence[str], env: Mapping[str, str], log: Path, is_up: Callable[[], bool]) -> Iterator[None]:
    with log.open("wb") as errors:
        process = subprocess.Popen(command, env=env, cwd=log.parent, stdout=subprocess.DEVNULL, stderr=errors)
    try:
        deadline = time.monotonic() + START_SECONDS
        while not is_up():
            if process.poll() is not None or time.monotonic() > deadline:
                raise StartError(f"{log.stem} did not start:\n{log.read_text()}")
            time.sleep(0.002)
        yield
    finally:
        process.kill()
        process.wait()
