"""The raw results, as one JSON file.

The file is an object of parts. A part is named after its scenario, as `idle`, or after a piece of one, as `cpu/grpc`.
It holds the samples and says where they came from. A run replaces only the parts that it measures.
"""

import json
import re
from pathlib import Path
from typing import Any, TypedDict

DECIMALS = 4


class Setting(TypedDict):
    date: str
    machine: str
    # By program.
    versions: dict[str, str]
    rounds: int
    seconds: int


class Part(TypedDict):
    setting: Setting
    # Its shape is the scenario's own.
    result: Any


def read(path: Path) -> dict[str, Part]:
    parts: dict[str, Part] = json.loads(path.read_text())
    return parts


def update(path: Path, name: str, part: Part) -> Part:
    """Returns the part as it was stored, with its figures rounded."""
    parts = read(path) if path.exists() else {}
    parts[name] = json.loads(json.dumps(part), parse_float=lambda text: round(float(text), DECIMALS))
    text = json.dumps(dict(sorted(parts.items())), indent=1, allow_nan=False)
    # A list of numbers takes one line.
    text = re.sub(r"\[[-+.,e\d\s]+\]", lambda numbers: json.dumps(json.loads(numbers[0])), text)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".new")
    draft.write_text(text + "\n")
    draft.replace(path)
    return parts[name]


def pieces(parts: dict[str, Part], scenario: str) -> dict[str, Any]:
    """The results of a scenario's pieces, by the name after the slash."""
    prefix = f"{scenario}/"
    return {name.removeprefix(prefix): part["result"] for name, part in parts.items() if name.startswith(prefix)}
