"""Results are Markdown. Progress goes to standard error."""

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


@dataclass(frozen=True)
class Report:
    # Paragraphs and tables, which also show the targets.
    blocks: Sequence[str]
    targets: Sequence[Target]

    def __str__(self) -> str:
        return "\n\n".join(block for block in self.blocks if block)


def table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are aligned to the left, and the figures after them to the right."""
    cells = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * (width - 1) + ("-" if column < labels else ":") for column, width in enumerate(widths)])
    lines = []
    for row in cells:
        padded = (
            cell.ljust(widths[column]) if column < labels else cell.rjust(widths[column])
            for column, cell in enumerate(row)
        )
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines)


def verdicts(targets: Sequence[Target]) -> str:
    rows = [[it.what, it.measured, it.limit, "Met" if it.met else "**Missed**"] for it in targets]
    return table(["Measure", "Measured", "Target", "Verdict"], rows) if rows else ""


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
