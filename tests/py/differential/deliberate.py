"""The differences that an import with exit 0 may show.

Each rule is named after a row of "Deliberate differences" in docs/nginx.md, and excuses no more than that row says.
"""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

from .case import Case, render, walk
from .client import NO_RESPONSE, Outcome, Request
from .comparison import Difference, aspects
from .requests import login
from .rig import PASSWORDS
from .spelling import decoded, has_dot_segment, is_above_root, is_more_escaped, lenient_readings

LOCATION = "response header location"
INSTEAD_OF_HANGING_UP = (403, 405)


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


def server_header(_: Exchange, difference: Difference) -> bool:
    is_nginx_name = (difference.nginx or "").startswith("nginx")
    return difference.aspect == "response header server" and is_nginx_name and difference.berthgate is None


def error_pages(exchange: Exchange, difference: Difference) -> bool:
    nginx = exchange.nginx
    if nginx.forwarded or nginx.status < 300:
        return False
    if nginx.status == 400 and difference.berthgate is None:
        return is_added_header(exchange.case, difference)
    if difference.aspect in ("response body", "response header content-type"):
        if exchange.request.method == "HEAD":
            return ("content-type", "text/html") in nginx.headers
        return b"<center>nginx" in nginx.body
    own_headers = ("proxy-status", "x-request-id", "allow", "cache-control")
    if nginx.status < 400 or difference.aspect.removeprefix("response header ") not in own_headers:
        return False
    if difference.aspect == "response header x-request-id" and "proxy-status" in dict(exchange.berthgate.headers):
        return difference.berthgate == dict(exchange.request.headers).get("X-Request-Id", "(random)")
    configured = (difference.nginx or "").splitlines()
    lines = (difference.berthgate or "").splitlines()
    return configured in (lines[1:], lines[:-1])


def dot_segments(exchange: Exchange, difference: Difference) -> bool:
    target = exchange.request.target
    if not has_dot_segment(target):
        return False
    if is_above_root(target):
        return exchange.nginx.status == 400
    if difference.aspect == "answer":
        path = target.partition("?")[0]
        is_unclear = "%2f" in path.lower() and (".." in unquote(path) or "%2f." in path.lower())
        return difference.berthgate == "400 from the proxy" and (is_unclear or is_prefixed(exchange))
    if difference.aspect == "target" and difference.nginx == target and difference.berthgate:
        is_same_query = difference.berthgate.partition("?")[1:] == target.partition("?")[1:]
        return is_same_query and decoded(difference.berthgate) == decoded(target)
    return False


def is_prefixed(exchange: Exchange) -> bool:
    """Whether nginx puts a prefix before the target as it was sent, out of which the dots could lead."""
    request = exchange.request
    nginx = exchange.nginx
    if nginx.status == 413:
        nginx = exchange.ask_nginx(dataclasses.replace(request, body_size=1))
    return any(sent.target.endswith(request.target) and sent.target != request.target for sent in nginx.forwarded)


def other_spellings(exchange: Exchange, difference: Difference) -> bool:
    """nginx must give the same refusal to the spelling that the guard names."""
    berthgate = exchange.berthgate
    if difference.aspect == "request header x-amzn-oidc-identity":
        return has_borrowed_login(exchange, difference.berthgate)
    if berthgate.forwarded or berthgate.status < 400:
        return False
    if difference.berthgate == "400 from the proxy" and has_two_logins(exchange):
        return True
    for reading in lenient_readings(exchange.case, exchange.request):
        outcome = exchange.ask_nginx(reading)
        if outcome.status == 413 and berthgate.status != 413:
            # nginx looks at the body's size before its other guards.
            outcome = exchange.ask_nginx(dataclasses.replace(reading, body_size=1))
        if (outcome.status, berthgate.status) == (405, 404) and exchange.case.find("auth_basic"):
            # A location without a handler gives 404 to every method if it has a login.
            outcome = exchange.ask_nginx(dataclasses.replace(reading, method="GET", body_size=None, chunked=False))
        # Where two guards give one status, the headers and the body may be those of either.
        is_other_guard = difference.aspect == "answer" or aspects(outcome).get(difference.aspect) != difference.nginx
        if is_same_refusal(outcome, berthgate) and is_other_guard:
            return True
    return False


def has_borrowed_login(exchange: Exchange, user: str | None) -> bool:
    """Whether the request holds this user's password, and nginx asks for one at another reading of it."""
    request = exchange.request
    if user not in PASSWORDS or login(user, PASSWORDS[user]) not in request.headers:
        return False
    headers = [header for header in request.headers if header[0] != "Authorization"]
    anonymous = dataclasses.replace(request, headers=headers)
    outcomes = map(exchange.ask_nginx, lenient_readings(exchange.case, anonymous))
    return any(outcome.status == 401 and not outcome.forwarded for outcome in outcomes)


def has_two_logins(exchange: Exchange) -> bool:
    """Whether nginx lets different users in for two readings of the request. Each password file holds one user."""
    bare = dataclasses.replace(exchange.request, headers=(), body_size=None, chunked=False)
    headers = [header for header in exchange.request.headers if header[0] != "Authorization"]
    admitted = set()
    for reading in [bare, *lenient_readings(exchange.case, bare)]:
        for user, password in PASSWORDS.items():
            anonymous = exchange.ask_nginx(dataclasses.replace(reading, headers=headers))
            known = exchange.ask_nginx(dataclasses.replace(reading, headers=[*headers, login(user, password)]))
            if anonymous.status == 401 and (known.status != 401 or known.forwarded):
                admitted.add(user)
    return len(admitted) > 1


def is_same_refusal(nginx: Outcome, berthgate: Outcome) -> bool:
    statuses = INSTEAD_OF_HANGING_UP if nginx.status == NO_RESPONSE else (nginx.status,)
    return not nginx.forwarded and not berthgate.forwarded and berthgate.status in statuses


def hang_up(exchange: Exchange, difference: Difference) -> bool:
    has_444 = any(directive.args == ["444"] for directive in exchange.case.find("return"))
    is_closed = difference.nginx == f"{NO_RESPONSE} from the proxy"
    return has_444 and is_closed and is_same_refusal(exchange.nginx, exchange.berthgate)


def relative_redirect(exchange: Exchange, difference: Difference) -> bool:
    if difference.aspect == "response header refresh":
        return (difference.nginx or "").replace("url=//", "url=/") == difference.berthgate
    return difference.aspect == LOCATION and without_own_origin(exchange, difference.nginx) == difference.berthgate


def without_own_origin(exchange: Exchange, url: str | None) -> str:
    """Takes off what nginx puts before a redirect to a path. A second slash would then name another host."""
    request = exchange.request
    scheme = "https" if request.listener.tls else "http"
    host = request.host.lower().partition(":")[0].removesuffix(".")
    return re.sub(rf"^{scheme}://{re.escape(host)}(:{request.listener.port})?/+", "/", url or "")


def escapes(exchange: Exchange, difference: Difference) -> bool:
    """A value that is made from the path. One that holds the target as it was sent must stay as it is."""
    if difference.nginx is None or difference.berthgate is None or exchange.request.target in difference.nginx:
        return False
    if difference.aspect == LOCATION:
        urls = (difference.nginx, without_own_origin(exchange, difference.nginx))
        return any(is_more_escaped(difference.berthgate, url, ".") for url in urls)
    if difference.aspect == "target" and "?" in difference.nginx and exchange.case.find("rewrite"):
        path, _, query = difference.berthgate.partition("?")
        nginx_path, _, nginx_query = difference.nginx.partition("?")
        if path == nginx_path and is_more_escaped(query, nginx_query, r"[ %?&+;=\x80-\xff]"):
            # The client's own query must follow unchanged.
            sent = exchange.request.target.partition("?")[2]
            return query.endswith(sent) == nginx_query.endswith(sent)
    if difference.aspect.startswith("request header") and exchange.case.find("rewrite"):
        # The header holds the new query, alone or behind a path.
        path, _, query = difference.berthgate.rpartition("?")
        nginx_path, _, nginx_query = difference.nginx.rpartition("?")
        if query and path == nginx_path and is_more_escaped(nginx_query, query, "[&+;]"):
            return True
    if difference.aspect in ("target", "response header refresh") or difference.aspect.startswith("request header"):
        return is_more_escaped(difference.berthgate, difference.nginx, r"[ %?\x80-\xff]")
    return False


def empty_query(exchange: Exchange, difference: Difference) -> bool:
    if difference.aspect != "target" or not exchange.request.target.endswith("?"):
        return False
    rest = dataclasses.replace(difference, berthgate=(difference.berthgate or "").removesuffix("?"))
    return rest.berthgate == rest.nginx or escapes(exchange, rest)


def logins(exchange: Exchange, difference: Difference) -> bool:
    if difference.aspect == "response header www-authenticate":
        return all((value or "").startswith("Basic realm=") for value in (difference.nginx, difference.berthgate))
    has_login = bool(exchange.case.find("auth_basic")) and "Authorization" in dict(exchange.request.headers)
    return has_login and difference.aspect.startswith("request header x-amzn-oidc-") and difference.berthgate is None


def websockets(_: Exchange, difference: Difference) -> bool:
    return difference == Difference("request header upgrade", None, "websocket")


def unbuffered_body(exchange: Exchange, difference: Difference) -> bool:
    """nginx must pass on in chunks a body that is too long to have arrived whole, if the limit lets it."""
    is_framing = difference.aspect in ("request header content-length", "request header transfer-encoding")
    is_off = any(directive.args == ["off"] for directive in exchange.case.find("proxy_request_buffering"))
    if not is_framing or not is_off or not is_chunked(exchange.berthgate):
        return False
    long = exchange.ask_nginx(dataclasses.replace(exchange.request, body_size=200_000))
    return long.status == 413 or is_chunked(long)


def is_chunked(outcome: Outcome) -> bool:
    return any(("transfer-encoding", "chunked") in request.headers for request in outcome.forwarded)


def unusual_headers(exchange: Exchange, difference: Difference) -> bool:
    if not any(directive.args == ["on"] for directive in exchange.case.find("underscores_in_headers")):
        return False
    name = difference.aspect.removeprefix("request header ")
    if "." in name:
        return difference.nginx is None
    replaced = [header.args[0].lower() for header in exchange.case.find("proxy_set_header")]
    return "_" in name and name.replace("_", "-") in replaced and difference.berthgate is None


def no_handler(exchange: Exchange, difference: Difference) -> bool:
    if difference != Difference("answer", "405 from the proxy", "404 from the proxy"):
        return False
    get = dataclasses.replace(exchange.request, method="GET", body_size=None, chunked=False)
    tests_method = any("$request_method" in test.args for test in exchange.case.find("if"))
    return tests_method or is_same_refusal(exchange.ask_nginx(get), exchange.berthgate)


def body_size(exchange: Exchange, difference: Difference) -> bool:
    """nginx refuses a long body before anything else. berthgate must refuse it too, as nginx does a short one."""
    if exchange.nginx.status != 413 or exchange.berthgate.status < 400:
        return False
    short = dataclasses.replace(exchange.request, body_size=1)
    if difference.aspect == "answer":
        readings = [short, *lenient_readings(exchange.case, short)]
        return any(is_same_refusal(exchange.ask_nginx(reading), exchange.berthgate) for reading in readings)
    has_own_headers = any(step.name == "add_header" for test in exchange.case.find("if") for step in test.block or [])
    hangs_up = exchange.ask_nginx(short).status == NO_RESPONSE
    is_moved = exchange.case.find("try_files") or any("last" in step.args for step in exchange.case.find("rewrite"))
    return bool(has_own_headers or hangs_up or is_moved) and is_added_header(exchange.case, difference)


def is_added_header(case: Case, difference: Difference) -> bool:
    return difference.aspect in [f"response header {header.args[0].lower()}" for header in case.find("add_header")]


def https_redirect(exchange: Exchange, difference: Difference) -> bool:
    request = exchange.request
    url = urlsplit(dict(exchange.berthgate.headers).get("location", ""))
    is_same_place = url.scheme == "https" and decoded(url.path) == decoded(request.target)
    if not is_same_place or exchange.nginx.status not in (301, 413) or not is_redirecting_port(exchange):
        return False
    if difference.aspect == "answer":
        return request.method not in ("GET", "HEAD") and exchange.berthgate.status == 308
    if difference.aspect == LOCATION:
        expected = urlsplit(difference.nginx or "")
        return (expected.hostname or "").removesuffix(".") == url.netloc and expected.query == url.query
    return is_added_header(exchange.case, difference) and difference.berthgate is None


def is_redirecting_port(exchange: Exchange) -> bool:
    """Whether the request came to a plain port beside a TLS one, and no server of that port forwards anything."""
    case = exchange.case
    listener = exchange.request.listener
    servers = [server for server in case.find("server") if f":{listener.port}" in case.filled(render([server]))]
    forwards = any(directive.name == "proxy_pass" for directive in walk(servers))
    return not listener.tls and not forwards and any(other.tls for other in case.listeners)


def type_of_return(exchange: Exchange, difference: Difference) -> bool:
    """These three extensions are built into nginx."""
    types = {"html": "text/html", "gif": "image/gif", "jpg": "image/jpeg"}
    extension = decoded(exchange.request.target).rpartition(".")[2].lower()
    is_by_extension = not exchange.nginx.forwarded and extension in types and difference.nginx == types[extension]
    return difference.aspect == "response header content-type" and is_by_extension


def compression(exchange: Exchange, difference: Difference) -> bool:
    """The bodies are still compared, once they are decompressed."""
    if not any(directive.args == ["on"] for directive in exchange.case.find("gzip")):
        return False
    if difference.aspect == "response header content-encoding":
        return ("Accept-Encoding", "gzip") in exchange.request.headers
    if difference.aspect == "response header vary":
        names = [
            set(re.findall(r"[\w-]+", (value or "").lower())) for value in (difference.nginx, difference.berthgate)
        ]
        return names[0] ^ names[1] <= {"accept-encoding"}
    return False


RULES: dict[str, Callable[[Exchange, Difference], bool]] = {
    "`Server`": server_header,
    "Error pages": error_pages,
    "`/a/../b`": dot_segments,
    "`return 444`": hang_up,
    "A redirect to a path": relative_redirect,
    "Escapes": escapes,
    "An empty query": empty_query,
    "Login realm": logins,
    "WebSockets": websockets,
    "Connections": unbuffered_body,
    "Unusual headers": unusual_headers,
    "No location, or one without a handler": no_handler,
    "`client_max_body_size`": body_size,
    "The redirect to HTTPS": https_redirect,
    "The type of a `return`": type_of_return,
    "`gzip`": compression,
    "Other spellings": other_spellings,
}
