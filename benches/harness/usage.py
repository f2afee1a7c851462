"""What a proxy's processes cost, read from /proc."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

WORKER_THREAD = "worker-"


class Usage:
    """Sums over process groups."""

    def __init__(self, *groups: int) -> None:
        self._processes: list[Path] = []
        for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
            with suppress(OSError):
                if os.getpgid(pid) in groups:
                    self._processes.append(Path(f"/proc/{pid}"))

    def threads(self) -> dict[tuple[str, str], float]:
        """The CPU seconds of each thread, by its id and name. `stat` would round them to ticks of 10 ms."""
        seconds = {}
        for thread in (thread for process in self._processes for thread in (process / "task").iterdir()):
            with suppress(FileNotFoundError, ProcessLookupError):
                nanoseconds = int((thread / "schedstat").read_text().split()[0])
                seconds[thread.name, (thread / "comm").read_text()] = nanoseconds / 1e9
        return seconds

    def cpu_since(self, before: Mapping[tuple[str, str], float]) -> tuple[float, float]:
        """The CPU seconds of all threads, and of berthgate's workers among them."""
        spent = [(name, seconds - before.get((tid, name), 0)) for (tid, name), seconds in self.threads().items()]
        return sum(own for _, own in spent), sum(own for name, own in spent if name.startswith(WORKER_THREAD))

    def rss_mib(self) -> float:
        # This file is exact, where `stat` and `status` may trail by many pages.
        return self._mib("smaps_rollup", "Rss")

    def peak_rss_mib(self) -> float:
        return self._mib("status", "VmHWM")

    def descriptors(self) -> int:
        return sum(len(os.listdir(process / "fd")) for process in self._processes)

    def _mib(self, file: str, field: str) -> float:
        text = "".join((process / file).read_text() for process in self._processes)
        return sum(map(int, re.findall(rf"^{field}:\s+(\d+) kB", text, re.M))) / 1024
