"""Makes an nginx configuration from a seed, out of the directives that docs/nginx.md lists."""

from random import Random

from ..case import Case, Directive, Listener, block, line
from ..rig import Rig
from . import guards, locations, scripts, settings, templates, upstreams
from .draft import Draft

# Each `server_name`, and a host that it takes.
NAMES = {
    "www.example.com": "www.example.com",
    "example.com": "example.com",
    "API.example.com": "api.example.com",
    "*.example.com": "any.example.com",
    "*.eu.example.com": "shop.eu.example.com",
    ".example.net": "example.net",
    "_": "default.example.org",
}
HARD_NAMES = {"mail.*": "mail.example.org", r"~^app\d+\.example\.org$": "app1.example.org"}


def generate(rig: Rig, random: Random) -> Case:
    draft = Draft(rig, random, is_hard=random.random() < 0.1)
    listeners = make_listeners(draft)
    names = (NAMES | HARD_NAMES) if draft.is_hard else NAMES
    chosen = random.sample(list(names), draft.pick([1, 2, 3, 4]))
    count = min(len(chosen), draft.pick([1, 1, 2, 3]))
    default = draft.pick([None, *range(count)])
    servers = [server(draft, listeners, chosen[at::count], is_default=at == default) for at in range(count)]
    if listeners[0].tls and len(listeners) == 1 and draft.chance(0.5):
        plain = Listener(rig.ports[1], proxy_protocol=listeners[0].proxy_protocol)
        servers.append(https_redirect(draft, plain))
        listeners.append(plain)

    http = settings.shared(draft, 0.5) + guards.access(draft, 0.04) + settings.of_clients(draft, listeners) + servers
    http = upstreams.definitions(draft, http) + settings.definitions(http) + http
    environment = templates.add_variables(draft, http) if draft.chance(0.25) else {}
    return Case(http, environment, listeners, [names[name] for name in chosen], list(dict.fromkeys(draft.paths)))


def make_listeners(draft: Draft) -> list[Listener]:
    first = Listener(draft.rig.ports[0], tls=draft.chance(0.1), proxy_protocol=draft.chance(0.05))
    if draft.chance(0.1):
        return [first, Listener(draft.rig.ports[1], proxy_protocol=first.proxy_protocol)]
    return [first]


def server(draft: Draft, listeners: list[Listener], names: list[str], *, is_default: bool) -> Directive:
    children = [listen(listener, is_default=is_default) for listener in listeners]
    children.append(line("server_name", *names))
    if draft.chance(0.05):
        return block("server", [], [*children, scripts.answer(draft)])
    if draft.is_hard and draft.chance(0.3):
        children += settings.real_ip(draft)
    children += settings.shared(draft, 0.6) + guards.access(draft, 0.08) + scripts.of_server(draft)
    return block("server", [], children + locations.of_server(draft))


def https_redirect(draft: Draft, listener: Listener) -> Directive:
    redirect = line("return", "301", "https://$host$request_uri")
    inside = draft.pick([redirect, block("location", ["/"], [redirect])])
    return block("server", [], [listen(listener, is_default=False), inside])


def listen(listener: Listener, *, is_default: bool) -> Directive:
    flags = {"ssl": listener.tls, "proxy_protocol": listener.proxy_protocol, "default_server": is_default}
    return line("listen", f"127.0.0.1:{listener.port}", *(flag for flag in flags if flags[flag]))
