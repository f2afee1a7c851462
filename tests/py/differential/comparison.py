"""Lists what differs between the two proxies' outcomes for one request."""

import re
from dataclasses import dataclass

from . import wire
from .client import Outcome

REFUSALS = (401, 403, 404, 405)
# These describe one connection or one moment. The length of a request is compared, since some backends need one.
UNCOMPARED_REQUEST_HEADERS = ("connection", "keep-alive")
UNCOMPARED_RESPONSE_HEADERS = ("connection", "keep-alive", "content-length", "transfer-encoding", "date")
RANDOM_ID = re.compile(r"\b[0-9a-f]{32}\b")


@dataclass(frozen=True)
class Difference:
    aspect: str
    """`answer`, `method`, `target`, `request body`, `response body`, `request header NAME` or `response header NAME`"""
    nginx: str | None
    berthgate: str | None


def differences(nginx: Outcome, berthgate: Outcome) -> list[Difference]:
    """If the status or the backend differs then so does all the rest, which is not listed."""
    if answer(nginx) != answer(berthgate):
        return [Difference("answer", answer(nginx), answer(berthgate))]
    expected = aspects(nginx)
    got = aspects(berthgate)
    pairs = [Difference(name, expected.get(name), got.get(name)) for name in sorted(expected | got)]
    return [pair for pair in pairs if pair.nginx != pair.berthgate]


def lost_guards(nginx: Outcome, berthgate: Outcome) -> list[Difference]:
    """The one comparison that holds even if the import said that it changes behaviour."""
    if nginx.status in REFUSALS and not nginx.forwarded and berthgate.forwarded:
        return [Difference("answer", answer(nginx), answer(berthgate))]
    return []


def answer(outcome: Outcome) -> str:
    backends = ", ".join(request.backend for request in outcome.forwarded)
    return f"{outcome.status} from {backends or 'the proxy'}"


def aspects(outcome: Outcome) -> dict[str, str]:
    found = {"response body": outcome.body.decode("latin-1")}
    found |= header_aspects("response header", outcome.headers, UNCOMPARED_RESPONSE_HEADERS)
    for request in outcome.forwarded:
        found["method"] = request.method
        found["target"] = request.target
        found["request body"] = f"{len(request.body)} bytes"
        found |= header_aspects("request header", request.headers, UNCOMPARED_REQUEST_HEADERS)
    return {name: RANDOM_ID.sub("(random)", value) for name, value in found.items()}


def header_aspects(kind: str, headers: wire.Headers, uncompared: tuple[str, ...]) -> dict[str, str]:
    """The lines of one header are kept apart and in order."""
    lines: dict[str, list[str]] = {}
    for name, value in headers:
        if name not in uncompared:
            lines.setdefault(f"{kind} {name}", []).append(value)
    return {aspect: "\n".join(values) for aspect, values in lines.items()}
