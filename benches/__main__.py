"""Runs the benchmarks. Exits with 1 if a run is invalid, or if berthgate misses a deploy target.

Any other missed target is only reported, since a busy machine is enough to cause one.
"""

import resource
import signal
import sys
from contextlib import ExitStack
from dataclasses import replace

from benches.ecs.fleet import open_fleet
from benches.harness import machine
from benches.harness.sandbox import BenchError
from benches.options import CPU, DEPLOY, IDLE, LATENCY, LOGIN, SCALE, SLOW_READER, SOAK, WORKERS, Options, parse
from benches.proxies import berthgate
from benches.report import markdown
from benches.scenarios import aws_calls, cpu, deploy, idle, latency, login, scale, slow_reader, soak, workers

# Nothing else may run beside these.
UNDISTURBED = {CPU: cpu.run, WORKERS: workers.run, LATENCY: latency.run, IDLE: idle.run, LOGIN: login.run}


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
    """Returns whether the deploy targets were met."""
    chosen = options.scenarios
    print(f"{machine.describe()}.\nMedians of {options.rounds} rounds, with turns of {options.seconds} s.", end=" ")
    print("In brackets: the lowest and the highest round.\n")
    targets = [target for name, run in UNDISTURBED.items() if name in chosen for target in run(options)]
    with ExitStack() as stack:
        # Its first round of discovery is minutes of waiting, which the scenarios that measure no time fill.
        fleet = stack.enter_context(open_fleet(options)) if {SCALE, SOAK} & set(chosen) else None
        targets += slow_reader.run(options) if SLOW_READER in chosen else []
        strict = deploy.run(options) if DEPLOY in chosen else []
        targets += strict
        if fleet:
            markdown.progress("Waiting for the first round of discovery")
            fleet.replicas[0].wait_for_all_tasks()
            targets += scale.run(options, fleet) + aws_calls.run(fleet) if SCALE in chosen else []
            targets += soak.run(options, fleet) if SOAK in chosen else []
    markdown.verdicts(targets)
    return all(target.met for target in strict)


if __name__ == "__main__":
    sys.exit(main())
