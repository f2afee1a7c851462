"""Rounds in which each proxy has a turn. The machine's speed drifts, so only turns of one round are compared."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from statistics import median

from benches.harness.time_slicer import TimeSlicer
from benches.harness.usage import Usage
from benches.load.generators import Totals
from benches.proxies.proxy import Proxy
from benches.report.markdown import progress

# Closing connections and writing the last log lines are part of the cost.
SETTLE_SECONDS = 0.05

# The proxies whose CPU is counted, and the load on them.
Case = tuple[Sequence[Proxy], Callable[[], Totals]]
# Its load runs for so many seconds, in the slices that it is given.
SlicedCase = tuple[Sequence[Proxy], Callable[[int, TimeSlicer], Totals]]


# What one turn measured: `requests`, `cpu_us`, `worker_us`, `per_second`, `rss_mib`, and with oha `p99_ms`.
Sample = dict[str, float]
# By case and then by those names, with a value for each round.
Samples = dict[str, dict[str, list[float]]]


@dataclass(frozen=True)
class Ratio:
    median: float
    lowest: float
    highest: float

    @staticmethod
    def of(values: Sequence[float], others: Sequence[float]) -> "Ratio":
        ratios = [value / other for value, other in zip(values, others, strict=True)]
        return Ratio(median(ratios), min(ratios), max(ratios))

    def __str__(self) -> str:
        return f"{self.median:.2f} ({self.lowest:.2f} to {self.highest:.2f})"


@dataclass(frozen=True)
class Rounds:
    samples: Samples

    def values(self, case: str, field: str) -> list[float]:
        return self.samples[case][field]

    def median(self, case: str, field: str) -> float:
        return median(self.values(case, field))

    def ratio(self, case: str, others: Sequence[str], field: str = "cpu_us") -> Ratio | None:
        """The ratios, round by round, to the best of the others. None unless all of them ran."""
        if not {case, *others} <= self.samples.keys():
            return None
        # Taking the lower value of each round instead would credit two equal peers with their noise.
        ratios = [Ratio.of(self.values(case, field), self.values(other, field)) for other in others]
        return max(ratios, key=lambda ratio: ratio.median)


def in_sequence(label: str, cases: Mapping[str, Case], rounds: int) -> Rounds:
    """One turn after another."""
    return _repeat(label, list(cases), rounds, lambda names: [_measure(*cases[name]) for name in names])


def interleaved(label: str, cases: Mapping[str, SlicedCase], rounds: int, seconds: int) -> Rounds:
    """The turns are cut into slices and dealt out, so that all meet the same swings. Each needs its own proxy."""
    slicer = TimeSlicer()

    def turn(name: str) -> Sample:
        proxies, load = cases[name]
        sample = _measure(proxies, partial(load, seconds * len(cases), slicer))
        return sample | {"per_second": sample["per_second"] * len(cases)}

    with ThreadPoolExecutor(len(cases)) as pool:
        return _repeat(label, list(cases), rounds, lambda names: list(pool.map(turn, names)))


def _repeat(label: str, names: list[str], rounds: int, measure: Callable[[list[str]], list[Sample]]) -> Rounds:
    samples: Samples = {name: {} for name in names}
    for number in range(rounds):
        first = number % len(names)
        order = names[first:] + names[:first]
        for name, sample in zip(order, measure(order), strict=True):
            for field, value in sample.items():
                samples[name].setdefault(field, []).append(value)
        costs = ", ".join(f"{name} {own['cpu_us'][-1]:.1f}" for name, own in samples.items())
        progress(f"{label}, round {number + 1}, µs a request: {costs}")
    return Rounds(samples)


def _measure(proxies: Sequence[Proxy], load: Callable[[], Totals]) -> Sample:
    usage = Usage(*(proxy.child.process.pid for proxy in proxies))
    with proxies[0].error_context():
        before = usage.threads()
        totals = load()
        time.sleep(SETTLE_SECONDS)
        every, workers = usage.cpu_since(before)
        sample = {
            "requests": totals.requests,
            "cpu_us": every * 1e6 / totals.requests,
            "worker_us": workers * 1e6 / totals.requests,
            "per_second": totals.requests / totals.seconds,
            "rss_mib": usage.rss_mib(),
        }
    if totals.p99_ms is not None:
        sample["p99_ms"] = totals.p99_ms
    return sample
