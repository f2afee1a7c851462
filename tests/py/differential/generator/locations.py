"""Locations of every kind, and what handles their requests."""

from ..case import Directive, block, line, walk
from . import guards, scripts, settings, upstreams
from .draft import Draft

PREFIXES = ["/api", "/api/", "/api/v1/", "/admin", "/admin/", "/app/", "/static/", "/Docs/", "/a b/", "/café/", "/c++/"]
EXACT_PATHS = ["/", "/api", "/api/", "/admin", "/health", "/api/v1/users:purge", "/app/index.html"]
NESTED = ["inner/", "private", "v1/x"]
# The modifier, the regex, and paths that it matches.
REGEXES = [
    ("~", r"\.php$", ["/index.php", "/api/x.php", "/static/x.php"]),
    ("~*", r"\.(png|jpe?g)$", ["/static/a.png", "/app/B.JPG"]),
    ("~", r"^/api/v[0-9]+/", ["/api/v1/", "/api/v22/x"]),
    ("~", r"^/(admin|app)/(.*)$", ["/admin/x", "/app/y/z"]),
    ("~*", r"^/docs", ["/docs", "/Docs/x"]),
    ("~", r"/\.", ["/.git/config", "/app/.env"]),
    ("~", r"^/users/(\d{1,3})/?$", ["/users/12", "/users/1234"]),
    ("~", r"^/tag/(?<tag>[^/]+)$", ["/tag/c++", "/tag/a b", "/tag/é"]),
    ("~", r"^/file/(.)\.\w+$", ["/file/a.txt", "/file/é.txt", "/file/+.txt", "/file/ .txt"]),
]
HARD_REGEXES = [("~", r"^/app/(?!public)", ["/app/public", "/app/secret"]), ("~", r"^/(a)\1", ["/aa"])]


def of_server(draft: Draft) -> list[Directive]:
    locations = []
    prefixes = draft.some(PREFIXES, 4)
    if draft.chance(0.8):
        prefixes.append("/")
    for prefix in prefixes:
        locations.append(prefix_location(draft, prefix, depth=0))
    if draft.chance(0.5):
        locations += [exact_location(draft, path) for path in draft.some(EXACT_PATHS, 2)]
    if draft.chance(0.5):
        locations += [regex_location(draft, *regex) for regex in draft.some(REGEXES, 3, HARD_REGEXES)]
    if draft.chance(0.1):
        locations += internal_locations(draft)
    if any("@app" in directive.args for directive in walk(locations)):
        children = settings.shared(draft, 0.8) + guards.access(draft, 0.2) + upstreams.proxy_pass(draft, uris=[""])
        locations.append(block("location", ["@app"], children))
    draft.random.shuffle(locations)
    return locations


def prefix_location(draft: Draft, prefix: str, depth: int) -> Directive:
    draft.paths.append(prefix)
    children = contents(draft, prefix, uris=["", "", "", "/", "/v2/", "/v2", prefix.replace(" ", "%20")])
    if depth < 2 and draft.chance(0.2):
        inner = prefix.rstrip("/") + "/" + draft.pick(NESTED)
        children.append(prefix_location(draft, inner, depth + 1))
    if draft.chance(0.08):
        children.append(exact_location(draft, prefix + "exact"))
    if draft.chance(0.1):
        children.append(regex_location(draft, "~", r"\.(php|json)$", [prefix + "x.php", prefix + "x.json"]))
    return block("location", ["^~", prefix] if draft.chance(0.2) else [prefix], children)


def exact_location(draft: Draft, path: str) -> Directive:
    draft.paths.append(path)
    return block("location", ["=", path], contents(draft, path, uris=["", "", "/", "/v2/status"]))


def regex_location(draft: Draft, modifier: str, regex: str, paths: list[str]) -> Directive:
    draft.paths += paths
    if "(" in regex and "(?!" not in regex and draft.chance(0.4):
        group = "$tag" if "<tag>" in regex else "$1"
        handlers = [
            upstreams.proxy_pass(draft, uris=[f"/v2/{group}$is_args$args"]),
            [line("return", "302", f"https://other.example.org/{group}")],
            [line("proxy_set_header", "X-Group", group), *upstreams.proxy_pass(draft, uris=[""])],
        ]
        children = guards.of_location(draft) + draft.pick(handlers)
    else:
        children = contents(draft, "/" if draft.is_hard else None, uris=[""])
    if draft.is_hard and draft.chance(0.2):
        children.append(block("location", ["~", "x"], contents(draft, "/", uris=[""])))
    return block("location", [modifier, regex], children)


def internal_locations(draft: Draft) -> list[Directive]:
    """A location that only `rewrite … last` reaches, and one that leads there."""
    draft.paths += ["/hidden/x", "/door/x"]
    hidden = [*settings.shared(draft, 0.5), *guards.access(draft, 0.2), *upstreams.proxy_pass(draft, ["", "/v2/"])]
    if draft.is_hard:
        hidden.append(line("internal"))
    door = [*guards.access(draft, 0.2), *settings.shared(draft, 0.5)]
    door.append(line("rewrite", "^/door/(.*)$", "/hidden/$1", "last"))
    return [block("location", ["^~", "/hidden/"], hidden), block("location", ["/door/"], door)]


def contents(draft: Draft, path: str | None, uris: list[str]) -> list[Directive]:
    """`path` is the start of the paths that a `rewrite` may pick from. Without one, it takes them all."""
    children = settings.shared(draft, 0.6) + guards.of_location(draft) + scripts.of_location(draft, path)
    if draft.chance(0.17):
        return [*children, scripts.answer(draft)]
    if draft.chance(0.04):
        return children
    if draft.is_hard and draft.chance(0.15):
        return [*children, line("try_files", draft.pick(["$uri", "/dev/null"]), "@app")]
    if draft.chance(0.02):
        return [*guards.access(draft, 0.3), line("try_files", "/dev/null", "@app")]
    # A `set` must come before any `rewrite … break`. It does not run for the methods that `limit_except` limits.
    children = upstreams.proxy_pass(draft, uris) + children
    if not draft.is_hard and any(child.name == "set" for child in children):
        return [child for child in children if child.name != "limit_except"]
    return children
