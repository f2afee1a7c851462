"""Requests for a case: one for each of its paths, then random ones that vary everything around those paths."""

import base64
from random import Random
from urllib.parse import quote

from .backends import REPLIES
from .case import Case
from .client import Request
from .rig import PASSWORDS

RANDOM_REQUESTS = 90
SOURCES = ["127.0.0.1", "127.0.0.1", "127.0.0.9", "127.0.1.5", "127.8.0.1"]
METHODS = ["GET"] * 8 + ["POST"] * 4 + ["HEAD", "HEAD", "PUT", "DELETE", "OPTIONS", "PATCH", "PROPFIND"]
BODY_SIZES = [0, 10, 10, 10, 1024, 1025, 3000, 5000]
ENDINGS = ["x", "x/y", "/", "/x", ".html", "a%20b", "a%2Fb", "c++", "a&b=c", "%C3%A9", "a%3Fb", "50%25", "a;v=1", "%41"]
QUERIES = ["", "a=1&b=%20+c", "debug=1", "DEBUG=1", "debug=0&debug=1", "debug=%31", "debug", "id=a%26b", "u=/a?b"]
FORWARDED_FOR = ["203.0.113.7", "198.51.100.1, 203.0.113.7", "203.0.113.7, 10.1.2.3", "10.1.2.3, 127.0.1.9", "unknown"]
COOKIES = ["beta=1", "BETA=1", "a=b; beta=1", "beta=0; beta=1", "beta=10", "session=abc; theme=dark"]
EXTRA_HEADERS = [
    [("X-Api-Key", "secret")],
    [("X-Api-Key", "secret")],
    [("x-api-key", "SECRET")],
    [("X_Api_Key", "secret")],
    [("X-Tenant", "from-client")],
    [("X_Tenant", "from-client")],
    [("X_Custom", "1")],
    [("X.Dotted", "1")],
    [("X-Twice", "1"), ("X-Twice", "2")],
    [("X-Empty", "")],
    [("X-Real-IP", "10.1.2.3")],
    [("X-Request-Id", "from-client")],
    [("X-Forwarded-Host", "forged.example.org")],
    [("Forwarded", "for=10.1.2.3")],
    [("X-Amzn-Oidc-Identity", "someone")],
    [("Origin", "https://app.example.org")],
    [("User-Agent", "curl/8.0")],
    [("Accept-Encoding", "gzip")],
    [("Upgrade", "websocket"), ("Connection", "Upgrade")],
]


def requests_for(case: Case, random: Random) -> list[Request]:
    plain = [Request(case.listeners[0], random.choice(case.hosts), escaped(path)) for path in case.paths]
    return plain + [random_request(case, random) for _ in range(RANDOM_REQUESTS)]


def escaped(path: str) -> str:
    return quote(path, safe="/:+@,=&;")


def random_request(case: Case, random: Random) -> Request:
    listener = random.choice(case.listeners)
    method = random.choice(METHODS)
    body_size = None
    if method in ("POST", "PUT", "PATCH"):
        # The large size is just over nginx's default limit.
        body_size = 2**20 + 1 if random.random() < 0.02 else random.choice(BODY_SIZES)
    return Request(
        listener=listener,
        host=random_host(case, random),
        target=random_target(case, random),
        method=method,
        headers=random_headers(random, method),
        body_size=body_size,
        chunked=body_size is not None and random.random() < 0.35,
        source=random.choice(SOURCES),
        old_tls=listener.tls and random.random() < 0.1,
    )


def random_host(case: Case, random: Random) -> str:
    host = random.choice(case.hosts)
    if random.random() < 0.75:
        return host
    return random.choice([host.upper(), f"{host}:8443", f"{host}.", f"sub.{host}", "unknown.example.org", "127.0.0.1"])


def random_target(case: Case, random: Random) -> str:
    target = escaped(random.choice(case.paths))
    if random.random() < 0.45:
        target += random.choice(ENDINGS)
    if random.random() < 0.35:
        target = respelled(target, random)
    if random.random() < 0.4:
        target += "?" + random.choice(QUERIES)
    return target


def respelled(path: str, random: Random) -> str:
    """Another spelling of the path, or a near miss."""
    before, _, after = path.rpartition("/")
    spellings = [
        path[:-1] or "/",
        path.upper(),
        path.lower(),
        f"/{path}",
        f"{before}//{after}",
        f"{before}/./{after}",
        f"/other/..{path}",
        f"/other/%2e%2E{path}",
        f"{path}/..",
    ]
    if before:
        spellings += [f"{before}%2F{after}", f"{before}%2f{after}", f"{before};v=1/{after}", f"{before}%2F..%2F{after}"]
    if path[1:2].isalpha():
        spellings += [f"/%{ord(path[1]):02x}{path[2:]}", path.replace(":", "%3A").replace("+", "%2B")]
    return random.choice(spellings)


def random_headers(random: Random, method: str) -> list[tuple[str, str]]:
    headers = []
    if random.random() < 0.4:
        headers += alb_headers(random.choice(FORWARDED_FOR), random.choice(["https", "https", "http"]))
    if random.random() < 0.3:
        headers.append(("Cookie", random.choice(COOKIES)))
    if random.random() < 0.4:
        user = random.choice(list(PASSWORDS))
        headers.append(login(user, PASSWORDS[user] if random.random() < 0.85 else "wrong"))
    if random.random() < 0.35:
        headers.append(("Reply", random.choice(list(REPLIES))))
    for extra in random.sample(EXTRA_HEADERS, random.choice([0, 1, 1, 2, 3])):
        name = extra[0][0].lower()
        is_repeated = any(name == earlier.lower() for earlier, _ in headers)
        if not is_repeated and (name != "upgrade" or method == "GET"):
            headers += extra
    return headers


def alb_headers(clients: str, scheme: str) -> list[tuple[str, str]]:
    return [
        ("X-Forwarded-For", clients),
        ("X-Forwarded-Proto", scheme),
        ("X-Forwarded-Port", "443" if scheme == "https" else "80"),
        ("X-Amzn-Trace-Id", "Root=1-67891233-abcdef012345678912345678"),
    ]


def login(user: str, password: str) -> tuple[str, str]:
    return "Authorization", "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()
