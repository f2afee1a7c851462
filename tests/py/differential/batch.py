"""Runs a range of seeds, in several processes."""

import multiprocessing
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from .generator import generate
from .proxies import StartError
from .report import describe
from .requests import requests_for
from .rig import Rig, open_rig
from .runner import run
from .shrink import Failure, shrink

# Shrinking takes dozens of runs, so each process does it for its first failures only.
MAX_REPORTS = 2


@dataclass
class Summary:
    exit_statuses: Counter[int] = field(default_factory=Counter)
    deliberate: Counter[str] = field(default_factory=Counter)
    requests: int = 0
    forwarded: int = 0
    refused: int = 0
    failed_seeds: list[int] = field(default_factory=list)
    reports: list[str] = field(default_factory=list)

    def add(self, other: "Summary") -> None:
        self.exit_statuses += other.exit_statuses
        self.deliberate += other.deliberate
        self.requests += other.requests
        self.forwarded += other.forwarded
        self.refused += other.refused
        self.failed_seeds += other.failed_seeds
        self.reports += other.reports

    def __str__(self) -> str:
        statuses = ", ".join(f"{count} with exit {status}" for status, count in sorted(self.exit_statuses.items()))
        lines = [
            *self.reports,
            f"{self.exit_statuses.total()} configurations: {statuses}",
            f"{self.requests} requests: {self.forwarded} forwarded and compared, {self.refused} refused by both",
            "Deliberate differences:",
            *(f"{count:8} {rule}" for rule, count in self.deliberate.most_common()),
            f"Seeds with other differences: {sorted(self.failed_seeds) or 'none'}",
        ]
        return "\n".join(lines)


def run_seeds(berthgate: Path, seeds: range, jobs: int) -> Summary:
    total = Summary()
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        for summary in pool.map(run_share, [berthgate] * jobs, [seeds[job::jobs] for job in range(jobs)]):
            total.add(summary)
    return total


def run_share(berthgate: Path, seeds: range) -> Summary:
    summary = Summary()
    with open_rig(berthgate) as rig:
        for seed in seeds:
            run_seed(rig, seed, summary)
    return summary


def run_seed(rig: Rig, seed: int, summary: Summary) -> None:
    random = Random(seed)
    case = generate(rig, random)
    requests = requests_for(case, random)
    try:
        result = run(rig, case, requests)
    except StartError as error:
        error.add_note(f"Seed {seed} gave a configuration that nginx refuses:\n{case.template()}")
        raise
    summary.exit_statuses[result.imported.status] += 1
    summary.deliberate += result.deliberate
    summary.requests += len(requests)
    summary.forwarded += result.forwarded
    summary.refused += result.refused
    if result.findings:
        summary.failed_seeds.append(seed)
        if len(summary.reports) < MAX_REPORTS:
            summary.reports.append(describe(seed, shrink(rig, Failure(case, result.imported, result.findings[0]))))
