"""The machine: its description, and how its cores are shared out."""

import importlib.metadata
import os
import re
import subprocess
from pathlib import Path

from benches.harness.sandbox import BenchError, find


def proxy_cores() -> list[int]:
    return _cores()[-1:]


def load_cores() -> list[int]:
    return _cores()[:-1]


def two_cores() -> list[int]:
    return _cores()[-2:]


def describe() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    return f"{cores} cores of {model[1] if model else os.uname().machine}, Linux {os.uname().release.partition('-')[0]}"


def versions() -> dict[str, str]:
    """Those of the peers and of the main load generators."""
    found = {}
    for program, flag in {"nginx": "-v", "haproxy": "-v", "wrk": "-v", "h2load": "--version"}.items():
        result = subprocess.run([find(program), flag], capture_output=True, text=True, check=False)
        version = re.search(r"\d+(\.\d+)+", result.stdout + result.stderr)
        found[program] = version[0] if version else "unknown"
    return found


def server_version(name: str) -> str:
    """That of Node.js, or of a server that is a Python package."""
    if name != "node":
        return importlib.metadata.version(name)
    return subprocess.run([find(name), "--version"], capture_output=True, text=True, check=True).stdout.strip("v\n")


def _cores() -> list[int]:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("this scenario needs two cores: one for the proxy, one for the load")
    return cores
