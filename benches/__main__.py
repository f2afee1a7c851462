"""Runs the benchmarks. Exits with 1 if a run is invalid, or if berthgate misses a deploy or sidecar target.

Any other missed target is only reported, since a busy machine is enough to cause one.
"""

import resource
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import date

from benches import reports
from benches.ecs.fleet import open_fleet
from benches.harness import machine
from benches.harness.sandbox import BenchError
from benches.options import (
    BAD_TASKS,
    BASELINE,
    BERTHGATE,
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
    Options,
    parse,
)
from benches.proxies import berthgate
from benches.report import markdown, results
from benches.report.results import Part, Setting
from benches.scenarios import (
    bad_tasks,
    cpu,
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


def main() -> int:
    options = parse()
    # The children have sessions of their own, so every way out has to unwind and end them.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    # The proxies inherit this limit, and the usual 1,024 is too tight for the idle scenario.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        return 0 if _run(replace(options, binary=options.binary or berthgate.build())) else 1
    except BenchError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _run(options: Options) -> bool:
    """Returns whether the deploy and sidecar targets were met."""
    setting = _setting(options)
    parts = {}
    # Each part is stored at once, so that a later failure does not lose it.
    for name, result in _measure(options):
        parts[name] = results.update(options.output, name, Part(setting=setting, result=result))
    made = reports.by_scenario(parts)
    print(reports.settings(parts))
    for scenario, report in made.items():
        print(f"\n## {scenario}\n\n{report}")
    markdown.progress(f"The samples are in {options.output}")
    return all(target.met for name in (DEPLOY, SIDECAR) if name in made for target in made[name].targets)


def _setting(options: Options) -> Setting:
    versions = {
        name: berthgate.version(options.binary_of(name)) for name in (BERTHGATE, BASELINE) if name in options.proxies
    }
    return Setting(
        date=date.today().isoformat(),
        machine=machine.describe(),
        versions=versions | machine.versions(),
        rounds=options.rounds,
        seconds=options.seconds,
    )


def _measure(options: Options) -> Iterator[tuple[str, object]]:
    """Yields each part's name and result."""
    chosen = options.scenarios
    if CPU in chosen:
        for workload, costs in cpu.measure(options):
            yield f"{CPU}/{workload}", costs
    for name, measure in {
        WORKERS: workers.measure,
        LATENCY: latency.measure,
        IDLE: idle.measure,
        LOGIN: login.measure,
    }.items():
        if name in chosen:
            yield name, measure(options)
    if SIDECAR in chosen:
        for server, losses in sidecar.measure(options):
            yield f"{SIDECAR}/{server}", losses
    if BAD_TASKS in chosen:
        for fault, trial in bad_tasks.measure(options):
            yield f"{BAD_TASKS}/{fault}", trial
    if ROLLBACK in chosen:
        yield ROLLBACK, rollback.measure(options)
    with ExitStack() as stack:
        # Its first round of discovery is minutes of waiting, which the scenarios that measure no time fill.
        fleet = stack.enter_context(open_fleet(options)) if {SCALE, SOAK} & set(chosen) else None
        if SLOW_READER in chosen:
            yield SLOW_READER, slow_reader.measure(options)
        if DEPLOY in chosen:
            for stop, counts in deploy.measure(options):
                yield f"{DEPLOY}/{stop}", counts
        if fleet:
            markdown.progress("Waiting for the first round of discovery")
            fleet.replicas[0].wait_for_all_tasks()
            if SCALE in chosen:
                yield SCALE, scale.measure(options, fleet)
            if SOAK in chosen:
                yield SOAK, soak.measure(options, fleet)


if __name__ == "__main__":
    sys.exit(main())
