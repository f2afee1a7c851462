"""Turns a configuration into a template, by moving some of its words into environment variables."""

import re
from collections.abc import Sequence

from ..case import Directive, walk
from .draft import Draft

# For each directive, the parts of its address or last argument that a variable may stand for.
PARTS = {
    "listen": [r"(?<=:)\d+$"],
    "server": [r"^127.*", r"(?<=:)\d+$"],
    "server_name": [r"^[a-z][a-z.]+$"],
    "proxy_pass": [r"127\.0\.0\.1:\d+", r"127\.0\.0\.1", r"(?<=:)\d+", r"^http://127[^$]+$"],
    "proxy_set_header": [r"^[a-z.]+$"],
    "location": [r"^/[\w/]*$"],
    "client_max_body_size": [r".+", r"^\d+"],
    "proxy_read_timeout": [r".+"],
    "set_real_ip_from": [r".+"],
}
HARD_PARTS = {
    "allow": [r"^\d.+"],
    "deny": [r"^\d.+"],
    "return": [r"^\d+$"],
    "auth_basic": [r"^\w+$"],
    "real_ip_header": [r".+"],
    "if": [r"^\w+$"],
}


def add_variables(draft: Draft, http: Sequence[Directive]) -> dict[str, str]:
    """Changes the directives in place, and returns the environment that gives the old text back."""
    names: dict[str, str] = {}
    # Servers that share a port must all spell it alike.
    shares = {"listen": 1.0}
    if not draft.is_hard and not has_plain_locations(http):
        shares["location"] = 0
    for directive in walk(http):
        parts = PARTS.get(directive.name, []) + (HARD_PARTS.get(directive.name, []) if draft.is_hard else [])
        if not parts or not directive.args or not draft.chance(shares.get(directive.name, 0.3)):
            continue
        position = 0 if directive.name in ("listen", "server") else -1
        word = directive.args[position]
        if found := re.search(draft.pick(parts), word):
            name = names.setdefault(found[0], f"VALUE_{len(names)}")
            directive.args[position] = f"{word[: found.start()]}${{{name}}}{word[found.end() :]}"
    environment = {name: value for value, name in names.items()}
    if draft.chance(0.2):
        environment["DOLLAR"] = "$"
        for directive in walk(http):
            if directive.name == "proxy_set_header":
                directive.args[1] = re.sub(r"\$(?=[a-z])", "${DOLLAR}", directive.args[1])
    return environment


def has_plain_locations(http: Sequence[Directive]) -> bool:
    """Beside nested locations or `^~`, a variable in a location may give exit 3."""
    locations = [directive for directive in walk(http) if directive.name == "location"]
    is_nested = any(inner.name == "location" for location in locations for inner in location.block or [])
    return not is_nested and not any("^~" in location.args for location in locations)
