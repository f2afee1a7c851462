"""`proxy_pass` in its forms, and the blocks that it refers to."""

from collections.abc import Sequence

from ..case import Directive, block, line, walk
from .draft import Draft

BALANCING = [[], [], ["least_conn"], ["ip_hash"], ["hash", "$remote_addr", "consistent"], ["hash", "$cookie_session"]]


def proxy_pass(draft: Draft, uris: list[str]) -> list[Directive]:
    rig = draft.rig
    port = draft.pick(rig.backend_ports)
    uri = draft.pick(uris)
    if draft.chance(0.1):
        # With a variable, nginx asks the resolver and takes a URI for the whole target.
        origin = draft.pick([f"http://app.services.test:{port}", f"http://127.0.0.1:{port}", "http://single"])
        if "$" not in uri:
            uri = draft.pick(["", "", "$request_uri", "/v2$request_uri", "/v2$uri$is_args$args"], hard=["/", "$uri"])
        return [line("set", "$backend", origin), line("proxy_pass", f"$backend{uri}")]
    origins = [f"http://127.0.0.1:{port}"] * 6 + ["http://single", "http://single", "http://pool", "http://pool"]
    origins.append(f"https://127.0.0.1:{rig.tls_backend_port}")
    directives = [line("proxy_pass", draft.pick(origins) + uri)]
    if draft.chance(0.2):
        directives += redirects(draft, port, has_variable="$" in uri)
    return directives


def redirects(draft: Draft, port: int, *, has_variable: bool) -> list[Directive]:
    choices = [
        [["off"]],
        [["off"]],
        [[f"http://127.0.0.1:{port}/", "/"]],
        [["http://", "https://"]],
        [["/v2/", "/app/"], ["http://$host/v2/", "$scheme://$host/app/"]],
    ]
    if not has_variable:
        choices.append([["default"], ["https://other.example.org/", "/other/"]])
    return [line("proxy_redirect", *args) for args in draft.pick(choices, hard=[[["~^http://[^/]+(/.*)$", "$1"]]])]


def definitions(draft: Draft, http: Sequence[Directive]) -> list[Directive]:
    """The upstreams and the resolver that these directives need."""
    words = " ".join(arg for directive in walk(http) for arg in directive.args)
    found = []
    if "//single" in words:
        options = draft.pick([[], [], ["fail_timeout=0"], ["max_fails=3", "fail_timeout=30s"]])
        children = [line("server", f"127.0.0.1:{draft.pick(draft.rig.backend_ports)}", *options)]
        found.append(block("upstream", ["single"], children))
    if "//pool" in words:
        balancing = draft.pick(BALANCING)
        children = [line(*balancing)] if balancing else []
        for port in draft.rig.pool_ports:
            children.append(line("server", f"127.0.0.1:{port}", *draft.pick([[]], hard=[["weight=3"]])))
        if draft.chance(0.5):
            children.append(line("keepalive", "8"))
        found.append(block("upstream", ["pool"], children))
    if ".test" in words:
        found.append(line("resolver", f"127.0.0.1:{draft.rig.resolver_port}", *draft.pick([[], ["valid=10s"]])))
    return found
