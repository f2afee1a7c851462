"""The differences that an import with exit 0 may show.

Each rule is named after a row of "Deliberate differences" in docs/nginx.md, and excuses no more than that row says.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from .case import Case
from .client import NO_RESPONSE, Outcome, Request
from .comparison import Difference
from .spelling import decoded, has_dot_segment, lenient_readings


@dataclass(frozen=True)
class Exchange:
    case: Case
    request: Request
    nginx: Outcome
    berthgate: Outcome
    ask_nginx: Callable[[Request], Outcome]


def rule_for(exchange: Exchange, difference: Difference) -> str | None:
    for subject, rule in RULES.items():
        if rule(exchange, difference):
            return subject
    return None


def server_header(exchange: Exchange, difference: Difference) -> bool:
    return difference.aspect == "response header server" and difference.berthgate in (None, "backend")


def own_pages(exchange: Exchange, difference: Difference) -> bool:
    is_nginx_page = b"<center>nginx" in exchange.nginx.body or exchange.request.method == "HEAD"
    if exchange.nginx.forwarded or exchange.nginx.status < 300:
        return False
    if difference.aspect in ("response body", "response header content-type"):
        return is_nginx_page
    added = ("response header proxy-status", "response header x-request-id", "response header allow")
    return difference.aspect in added and difference.nginx is None


def dot_segments(exchange: Exchange, difference: Difference) -> bool:
    target = exchange.request.target
    if not has_dot_segment(target):
        return False
    if difference.aspect == "answer":
        is_hidden = "%2F.." in target
        return is_hidden and difference.berthgate == "400 from the proxy"
    if difference.aspect == "target" and difference.nginx == target and difference.berthgate:
        same_query = difference.berthgate.partition("?")[1:] == target.partition("?")[1:]
        return same_query and decoded(difference.berthgate) == decoded(target)
    return False


def other_spellings(exchange: Exchange, difference: Difference) -> bool:
    """nginx must give the same refusal to the spelling that the guard names."""
    berthgate = exchange.berthgate
    if difference.aspect != "answer" or berthgate.forwarded or berthgate.status < 400:
        return False
    for target in lenient_readings(exchange.case, exchange.request.target):
        outcome = exchange.ask_nginx(dataclasses.replace(exchange.request, target=target))
        if not outcome.forwarded and (outcome.status or 403) == berthgate.status:
            return True
    return False


def hang_up(exchange: Exchange, difference: Difference) -> bool:
    has_444 = any(directive.args == ["444"] for directive in exchange.case.find("return"))
    return has_444 and exchange.nginx.status == NO_RESPONSE and difference.berthgate == "403 from the proxy"


def relative_redirect(exchange: Exchange, difference: Difference) -> bool:
    if difference.aspect != "response header location" or not (difference.berthgate or "").startswith("/"):
        return False
    request = exchange.request
    scheme = "https" if request.listener.tls else "http"
    host = request.host.lower().partition(":")[0].removesuffix(".")
    origins = (f"{scheme}://{host}", f"{scheme}://{host}:{request.listener.port}")
    return difference.nginx in [f"{origin}{difference.berthgate}" for origin in origins]


RULES: dict[str, Callable[[Exchange, Difference], bool]] = {
    "`Server`": server_header,
    "Error pages": own_pages,
    "`/a/../b`": dot_segments,
    "Other spellings": other_spellings,
    "`return 444`": hang_up,
    "A redirect to a path": relative_redirect,
}
