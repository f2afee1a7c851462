"""`return`, `rewrite`, `if` and `set`."""

import re

from ..case import Directive, block, line
from .draft import Draft

RETURNS = [
    ["200", "ok"],
    ["200", '{"status": "up"}'],
    ["200", "$host $remote_addr $scheme"],
    ["204"],
    ["301", "https://$host$request_uri"],
    ["302", "/login"],
    ["302", "/login?next=$request_uri"],
    ["307", "$scheme://other.example.org$uri$is_args$args"],
    ["308", "https://$http_host/moved"],
    ["https://other.example.org/"],
    ["401"],
    ["403"],
    ["403", "Not for you"],
    ["404"],
    ["410"],
    ["444"],
    ["503", "Back soon"],
]
CONDITIONS = [
    ["$request_method", "=", "POST"],
    ["$request_method", "=", "OPTIONS"],
    ["$request_method", "!=", "GET"],
    ["$request_method", "~", "^(PUT|DELETE)$"],
    ["$request_method", "!~", "^(GET|HEAD|POST)$"],
    ["$http_x_api_key", "!=", "secret"],
    ["$http_x_api_key", "=", "secret"],
    ["$http_x_forwarded_proto", "=", "http"],
    ["$http_x_forwarded_proto", "!=", "https"],
    ["$cookie_beta", "=", "1"],
    ["$arg_debug", "=", "1"],
    ["$arg_debug", "!=", "1"],
    ["$scheme", "=", "https"],
]
HARD_CONDITIONS = [
    ["$host", "=", "www.example.com"],
    ["$http_user_agent", "~*", "curl"],
    ["$arg_debug"],
    ["$http_x_api_key", "=", ""],
    ["$remote_addr", "!=", "127.0.0.1"],
    ["$request_uri", "~", "x"],
    ["!-f", "$request_filename"],
]


def answer(draft: Draft) -> Directive:
    return line("return", *draft.pick(RETURNS))


def of_server(draft: Draft) -> list[Directive]:
    steps = []
    if draft.chance(0.1):
        steps.append(block("if", draft.pick(CONDITIONS, HARD_CONDITIONS), [refusal(draft)]))
    if draft.chance(0.1):
        draft.paths.append("/old/page")
        usual = [["/new/$1", "permanent"], ["https://other.example.org/$1", "redirect"]]
        steps.append(line("rewrite", "^/old/(.*)$", *draft.pick(usual, hard=[["/api/$1", "last"], ["/admin/$1"]])))
    return steps


def of_location(draft: Draft, path: str | None) -> list[Directive]:
    steps = []
    if draft.chance(0.17):
        steps += [condition(draft, test) for test in draft.some(CONDITIONS, 2, HARD_CONDITIONS)]
    if draft.chance(0.15):
        steps.append(rewrite(draft, path))
    if draft.is_hard and draft.chance(0.1):
        steps.append(rewrite(draft, path))
    if draft.chance(0.03):
        steps += [
            line("set", "$tier", draft.pick(["basic", "$host", "tier-$arg_id"])),
            block("if", draft.pick(CONDITIONS), [line("set", "$tier", "gold")]),
            line("proxy_set_header", "X-Tier", "$tier"),
        ]
    draft.random.shuffle(steps)
    # An unset variable would only test nginx's warning.
    return sorted(steps, key=lambda step: step.name != "set")


def condition(draft: Draft, test: list[str]) -> Directive:
    header = line("add_header", "X-Branch", "taken")
    preflight = [header, line("add_header", "Content-Type", "text/plain"), line("return", "204")]
    bodies = [[refusal(draft)], [refusal(draft)], [answer(draft)], [header], preflight]
    return block("if", test, draft.pick(bodies, hard=[[line("break")], [rewrite(draft, "/")]]))


def refusal(draft: Draft) -> Directive:
    return line("return", draft.pick(["403", "403", "405", "404", "401"]))


def rewrite(draft: Draft, path: str | None) -> Directive:
    of_every_path = [
        ["^", "https://$host$request_uri?", "permanent"],
        ["^(.*)$", "/v2$1", "break"],
        ["^", "/fixed", "break"],
    ]
    if path is None:
        return line("rewrite", *draft.pick(of_every_path))
    start = "^" + re.sub(r"[.+]", r"\\\g<0>", path)
    draft.paths.append(path + "item/7")
    usual = [
        [f"{start}(.*)$", "/$1", "break"],
        [f"{start}(.*)", "/v2/$1", "break"],
        [f"{start}(.*)$", "/search?q=$1", "break"],
        [f"{start}(.*)$", "/search?q=$1?", "break"],
        [rf"{start}item/(\d+)$", "/item.php?id=$1", "break"],
        [f"{start}(.*)$", "/moved/$1", "permanent"],
        [f"{start}(.*)$", "https://other.example.org/$1?", "redirect"],
        [f"{start}(.*)$", "/find?q=$1", "redirect"],
        *of_every_path,
    ]
    hard = [[f"{start}(.*)$", "/admin/$1", "last"], [f"{start}(.*)$", "/api/$1"], [f"{start}(.*)$", "/$1?", "break"]]
    return line("rewrite", *draft.pick(usual, hard))
