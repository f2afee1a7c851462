"""The published figures are those of the committed samples."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
GENERATED = ("performance.md", "performance.svg")


def test_the_tables_and_the_chart_are_those_of_the_raw_results(tmp_path):
    for name in ("performance.json", "performance.md"):
        shutil.copy(ROOT / "docs" / name, tmp_path)
    subprocess.run([sys.executable, "-B", "-m", "benches.update_docs", tmp_path], cwd=ROOT, check=True)
    for name in GENERATED:
        assert (ROOT / "docs" / name).read_text() == (tmp_path / name).read_text(), "run `make bench-docs`"
