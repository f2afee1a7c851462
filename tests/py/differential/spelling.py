"""The ways in which one path can be written."""

import re
from urllib.parse import unquote

from .case import Case
from .requests import escaped


def decoded(target: str) -> str:
    """The path as nginx matches it: without escapes, repeated slashes or dot segments."""
    path = re.sub("/+", "/", unquote(target.partition("?")[0], errors="surrogateescape"))
    segments: list[str] = []
    for segment in path.split("/")[1:]:
        if segment == "..":
            segments = segments[:-1]
        elif segment != ".":
            segments.append(segment)
    if path.endswith(("/.", "/..")):
        segments.append("")
    return "/" + "/".join(segments)


def has_dot_segment(target: str) -> bool:
    return any(segment in (".", "..") for segment in unquote(target.partition("?")[0]).split("/"))


def lenient_readings(case: Case, target: str) -> list[str]:
    """Targets that a lenient backend takes for the same, and that fit a location or rewrite which this one misses."""
    path = decoded(target)
    query = target[len(target.partition("?")[0]) :]
    bare = re.sub(";[^/]*", "", path)
    readings = {bare, bare.lower(), path.lower()}
    for known in case.paths:
        if bare.lower().startswith(known.lower().rstrip("/")):
            start = known.rstrip("/")
            readings.add(start + bare[len(start) :])
    readings |= {reading.removesuffix("/") if reading.endswith("/") else f"{reading}/" for reading in readings}
    own = fitting(case, path)
    return [escaped(reading) + query for reading in sorted(readings) if reading and fitting(case, reading) - own]


def fitting(case: Case, path: str) -> set[str]:
    """The patterns of all locations and rewrites that fit the path, whichever of them nginx would pick."""
    patterns = {python_regex(case.filled(rewrite.args[0])) for rewrite in case.find("rewrite")}
    for location in case.find("location"):
        text = case.filled(location.args[-1])
        match location.args[:-1]:
            case ["="]:
                patterns.add(f"^{re.escape(text)}$")
            case ["~"]:
                patterns.add(python_regex(text))
            case ["~*"]:
                patterns.add(f"(?i){python_regex(text)}")
            case _:
                patterns.add(f"^{re.escape(text)}")
    return {pattern for pattern in patterns if re.search(pattern.encode(), path.encode(errors="surrogateescape"))}


def python_regex(pcre: str) -> str:
    return re.sub(r"\(\?<(?=\w)", "(?P<", pcre)
