"""The ways in which one request can be written."""

import dataclasses
import itertools
import re
from urllib.parse import unquote

from .case import Case
from .client import Request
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


def is_above_root(target: str) -> bool:
    return not decoded(f"/root{target}").startswith("/root/")


def is_more_escaped(text: str, original: str, characters: str) -> bool:
    """Whether the text is the original with escapes for some of the characters that this regex matches."""
    pattern = ""
    for character in original:
        if re.match(characters, character):
            pattern += f"(?:{re.escape(character)}|(?i:%{ord(character):02x}))"
        else:
            pattern += re.escape(character)
    # A space at the end of the original is lost on the wire.
    return re.fullmatch(f"{pattern}(?:%20)?", text) is not None


def lenient_readings(case: Case, request: Request) -> list[Request]:
    """The other requests that a lenient backend could take this one for."""
    path, mark, query = request.target.partition("?")
    paths = [path, *lenient_paths(case, path)]
    queries = dict.fromkeys([query, unquote(query), query.rpartition("&")[2]])
    hyphens = [(name.replace("_", "-"), value) for name, value in request.headers]
    # Of two cookies with one name, nginx reads the first and some backends the last.
    last_cookie = [(name, value.rpartition("; ")[2] if name == "Cookie" else value) for name, value in hyphens]
    readings = [
        dataclasses.replace(request, target=f"{path}{mark}{query}", headers=headers)
        for path, query, headers in itertools.product(paths, queries, [request.headers, hyphens[::-1], last_cookie])
    ]
    return readings[1:]


def lenient_paths(case: Case, target: str) -> list[str]:
    path = decoded(target)
    bare = re.sub(";[^/]*", "", path)
    trimmed = "/".join(segment.strip(" ").rstrip(".") for segment in bare.split("/"))
    readings = {bare, bare.lower(), path.lower(), trimmed}
    if target.startswith("//"):
        # The first segment is taken for a host.
        readings.add(decoded("/" + target[2:].partition("/")[2]))
    for known in case.paths:
        start = known.rstrip("/")
        if bare.lower().startswith(start.lower()):
            readings.add(start + bare[len(start) :])
    readings |= {reading.removesuffix("/") if reading.endswith("/") else f"{reading}/" for reading in readings}
    # Any path can be read in another case or with another final slash. That counts only if it then fits a further
    # location, or a guard on `/` would excuse the refusal of everything below it.
    own = fitting(case, path)
    nearer = {reading for reading in readings if reading and fitting(case, reading) - own}
    return [escaped(reading) for reading in sorted((nearer | {bare, trimmed}) - {path})]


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
