"""Compares nginx with berthgate on generated configurations. Exits with 1 on a difference that is not deliberate."""

import argparse
import os
import sys
from pathlib import Path

from .batch import run_seeds


def main() -> int:
    parser = argparse.ArgumentParser(prog="differential", description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed (default: 0)")
    parser.add_argument("count", type=int, nargs="?", default=2000, help="the number of seeds (default: 2000)")
    parser.add_argument("--berthgate", type=Path, required=True, help="the binary")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes (default: one for each CPU)")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    summary = run_seeds(options.berthgate.resolve(), seeds, options.jobs)
    print(summary)
    return 1 if summary.failed_seeds else 0


if __name__ == "__main__":
    sys.exit(main())
