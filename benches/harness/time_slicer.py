"""Lets several load generators run for the same seconds, but only one at any moment."""

import select
import signal
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

# Long enough that a switch costs next to nothing, and shorter than the swings in a shared machine's speed.
SLICE_SECONDS = 0.05


class TimeSlicer:
    def __init__(self) -> None:
        # Its one thread serves them in the order in which they ask.
        self._queue = ThreadPoolExecutor(1)

    def run(self, pidfds: Sequence[int], seconds: float) -> bool:
        """Runs processes together, in slices. Returns whether all have ended in time."""
        deadline = time.monotonic() + seconds
        _signal_all(pidfds, signal.SIGSTOP)
        while time.monotonic() < deadline:
            if self._queue.submit(_run_slice, pidfds).result():
                return True
        return False


def end_within(pidfds: Sequence[int], seconds: float) -> bool:
    """`Popen.wait` polls when it has a timeout, which would disturb the cores that are being measured."""
    deadline = time.monotonic() + seconds
    return all(select.select([pidfd], [], [], max(0, deadline - time.monotonic()))[0] for pidfd in pidfds)


def _run_slice(pidfds: Sequence[int]) -> bool:
    _signal_all(pidfds, signal.SIGCONT)
    ended = end_within(pidfds, SLICE_SECONDS)
    _signal_all(pidfds, signal.SIGSTOP)
    return ended


def _signal_all(pidfds: Sequence[int], number: signal.Signals) -> None:
    for pidfd in pidfds:
        signal.pidfd_send_signal(pidfd, number)
