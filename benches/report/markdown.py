"""Results go to standard output as Markdown, progress to standard error."""

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    what: str
    measured: str
    limit: str
    met: bool

    @staticmethod
    def at_most(what: str, value: float, limit: float, style: str = ".2f") -> "Target":
        """Judges the value as it is printed."""
        shown = f"{value:{style}}"
        return Target(what, shown, f"{limit:{style}} or less" if limit else "0", float(shown) <= limit)

    @staticmethod
    def under(what: str, value: float, limit: float, style: str = ".1f") -> "Target":
        return Target(what, f"{value:{style}}", f"under {limit}", value < limit)


def section(title: str, text: str) -> None:
    print(f"## {title}\n\n{text}\n")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    cells = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    for first, *rest in cells:
        padded = [first.ljust(widths[0]), *(cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))]
        print(f"| {' | '.join(padded)} |")
    print(flush=True)


def verdicts(targets: Sequence[Target]) -> None:
    print("## Targets\n")
    rows = ([it.what, it.measured, it.limit, "Met" if it.met else "**Missed**"] for it in targets)
    table(["", "measured", "target", "verdict"], rows)


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
