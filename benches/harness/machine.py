"""The machine: its description, and how its cores are shared out."""

import os
import re
import subprocess
from pathlib import Path

from benches.harness.sandbox import BenchError, find
from benches.options import PEERS


def proxy_cores() -> list[int]:
    return _cores()[-1:]


def load_cores() -> list[int]:
    return _cores()[:-1]


def two_cores() -> list[int]:
    return _cores()[-2:]


def describe() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    parts = [f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else os.uname().machine}"]
    parts.append(f"Linux {os.uname().release}")
    for peer in PEERS:
        result = subprocess.run([find(peer), "-v"], capture_output=True, text=True, check=False)
        version = re.search(r"\d+(\.\d+)+", result.stdout + result.stderr)
        parts.append(f"{peer} {version[0]}" if version else peer)
    return ", ".join(parts)


def _cores() -> list[int]:
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise BenchError("this scenario needs two cores: one for the proxy, one for the load")
    return cores
