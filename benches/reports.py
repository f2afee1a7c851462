"""Turns the parts of a results file into each scenario's report."""

from collections.abc import Callable
from typing import Any

from benches.options import (
    BAD_TASKS,
    CPU,
    DEPLOY,
    IDLE,
    LATENCY,
    LOGIN,
    ROLLBACK,
    SCALE,
    SIDECAR,
    SLOW_READER,
    SOAK,
    WORKERS,
)
from benches.report import markdown, results
from benches.report.markdown import Report
from benches.report.results import Part
from benches.scenarios import (
    bad_tasks,
    cpu_report,
    deploy,
    idle,
    latency,
    login,
    rollback,
    scale,
    sidecar,
    slow_reader,
    soak,
    workers,
)

REPORTERS: dict[str, Callable[[Any], Report]] = {
    CPU: cpu_report.report,
    WORKERS: workers.report,
    LATENCY: latency.report,
    IDLE: idle.report,
    SLOW_READER: slow_reader.report,
    LOGIN: login.report,
    DEPLOY: deploy.report,
    SIDECAR: sidecar.report,
    BAD_TASKS: bad_tasks.report,
    ROLLBACK: rollback.report,
    SCALE: scale.report,
    SOAK: soak.report,
}


def by_scenario(parts: dict[str, Part]) -> dict[str, Report]:
    """Leaves out the scenarios that have no part."""
    reports = {}
    for scenario, reporter in REPORTERS.items():
        if scenario in parts:
            reports[scenario] = reporter(parts[scenario]["result"])
        elif pieces := results.pieces(parts, scenario):
            reports[scenario] = reporter(pieces)
    return reports


def settings(parts: dict[str, Part]) -> str:
    """A table of where the parts came from, with one row for those that came from the same setting."""
    scenarios: dict[tuple[str, ...], set[str]] = {}
    for name, part in parts.items():
        setting = part["setting"]
        versions = ", ".join(f"{program} {version}" for program, version in setting["versions"].items())
        row = (setting["date"], setting["machine"], versions, f"{setting['rounds']} of {setting['seconds']} s")
        scenarios.setdefault(row, set()).add(name.partition("/")[0])
    rows = ([", ".join(sorted(names)), *row] for row, names in scenarios.items())
    return markdown.table(["Scenarios", "Date", "Machine", "Versions", "Rounds"], rows, labels=5)
