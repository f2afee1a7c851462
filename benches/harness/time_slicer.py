"""Lets several load generators run for the same seconds, but only one at any moment."""

import select
import signal
import time
from concurrent.futures import ThreadPoolExecutor

# Long enough that a switch costs next to nothing, and shorter than the swings in a shared machine's speed.
SLICE_SECONDS = 0.05


class TimeSlicer:
    def __init__(self) -> None:
        # Its one thread serves them in the order in which they ask.
        self._queue = ThreadPoolExecutor(1)

    def wait(self, pidfd: int, seconds: float) -> bool:
        """Runs a process in slices. Returns whether it has ended in time."""
        deadline = time.monotonic() + seconds
        signal.pidfd_send_signal(pidfd, signal.SIGSTOP)
        while time.monotonic() < deadline:
            if self._queue.submit(_run_slice, pidfd).result():
                return True
        return False


def ends_within(pidfd: int, seconds: float) -> bool:
    """`Popen.wait` polls when it has a timeout, which would disturb the cores that are being measured."""
    return bool(select.select([pidfd], [], [], seconds)[0])


def _run_slice(pidfd: int) -> bool:
    signal.pidfd_send_signal(pidfd, signal.SIGCONT)
    ended = ends_within(pidfd, SLICE_SECONDS)
    signal.pidfd_send_signal(pidfd, signal.SIGSTOP)
    return ended
