"""Writes the tables of docs/performance.md and its chart from docs/performance.json. It measures nothing.

An argument names another directory that holds those files.
"""

import re
import sys
from pathlib import Path

from benches import reports
from benches.harness.sandbox import REPOSITORY
from benches.options import CPU
from benches.report import chart, results
from benches.scenarios import cpu_report

DOCS = REPOSITORY / "docs"
NOT_MEASURED = "This has not been measured."


def generate(docs: Path) -> dict[Path, str]:
    """Returns what the page and the chart should hold."""
    parts = results.read(docs / "performance.json")
    blocks = dict.fromkeys(reports.REPORTERS, NOT_MEASURED)
    blocks.update((scenario, str(report)) for scenario, report in reports.by_scenario(parts).items())
    blocks["settings"] = reports.settings(parts)
    page = (docs / "performance.md").read_text()
    for name, block in blocks.items():
        page = _fill(page, name, block)
    svg = chart.render(cpu_report.bars(results.pieces(parts, CPU)))
    return {docs / "performance.md": page, docs / "performance.svg": svg}


def _fill(page: str, name: str, block: str) -> str:
    begin = f"<!-- begin generated: {name} -->"
    end = f"<!-- end generated: {name} -->"
    filled, count = re.subn(f"{begin}.*?{end}", lambda _: f"{begin}\n\n{block}\n\n{end}", page, flags=re.S)
    if count != 1:
        raise SystemExit(f"performance.md must have `{begin}` and `{end}` once")
    return filled


if __name__ == "__main__":
    for path, text in generate(Path(sys.argv[1]) if sys.argv[1:] else DOCS).items():
        path.write_text(text)
