"""berthgate between a cookie-keeping client, an echo backend and the provider."""

import http.client
import json
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from email.message import Message
from pathlib import Path
from urllib.parse import urljoin, urlsplit

import pytest
from login_provider import ANN, CLIENT, CLIENT_SECRET, Provider, present
from servers import Echo

APP = "http://app.corp.test"
SESSION_SECRET = "a-session-secret-of-more-than-32-characters"
SIGNER = "arn:aws:elasticloadbalancing:us-east-1:123456789012:loadbalancer/app/front/50dc6c495c0c9188"
PAGE = {"Sec-Fetch-Mode": "navigate", "Accept": "text/html"}
IDENTITY, ACCESS_TOKEN, DATA = (f"x-amzn-oidc-{name}" for name in ("identity", "accesstoken", "data"))
FORGED = {"X-Amzn-Oidc-Identity": "forged", "X-AMZN-OIDC-ACCESSTOKEN": "forged", DATA: "forged"}


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Message
    text: str

    @property
    def location(self) -> str:
        assert self.status in (302, 303), self
        return self.headers["Location"]

    @property
    def seen(self) -> dict[str, str]:
        """The headers that the backend got, with `:target` and `:body`."""
        assert self.status == 200, self
        return json.loads(self.text)

    @property
    def cookies(self) -> list[str]:
        return self.headers.get_all("Set-Cookie", [])


def send(address: str, url: str, headers: dict | None = None, method: str = "GET", body: str | None = None) -> Reply:
    """Sends the URL's host and target to `address` as they are written."""
    host, _, target = url.partition("://")[2].partition("/")
    connection = http.client.HTTPConnection(address, timeout=15)
    try:
        connection.request(method, f"/{target}", body, {"Host": host, **(headers or {})})
        response = connection.getresponse()
        return Reply(response.status, response.headers, response.read().decode(errors="replace"))
    finally:
        connection.close()


def send_h2(address: str, url: str, *headers: str) -> Reply:
    command = ["curl", "-q", "-sSi", "--noproxy", "*", "-m15", "--http2-prior-knowledge", "--path-as-is"]
    command += ["--connect-to", f"::{address}", *(f"-H{header}" for header in headers), url]
    head, _, text = subprocess.run(command, capture_output=True, text=True, check=True).stdout.partition("\n\n")
    first, *lines = head.splitlines()
    assert first.startswith("HTTP/2 ")
    fields = Message()
    for name, _, value in (line.partition(": ") for line in lines):
        fields[name] = value
    return Reply(int(first.split()[1]), fields, text)


def attributes(cookie: str) -> dict[str, str]:
    pairs = (part.strip().partition("=") for part in cookie.split(";")[1:])
    return {name.lower(): value.lower() for name, _, value in pairs}


@dataclass
class Browser:
    """Keeps cookies by a browser's rules of scope and size, but never lets one age."""

    address: str
    provider: Provider
    jar: dict[tuple[str, str, str], str] = field(default_factory=dict)  # By domain, path and name.

    def sent(self, url: str = APP) -> list[tuple[str, str]]:
        """Oldest first. A name comes once for each domain that has it."""
        host, path = urlsplit(url).hostname, urlsplit(url).path
        return [
            (name, value)
            for (domain, prefix, name), value in self.jar.items()
            if (host == domain or (domain[0] == "." and f".{host}".endswith(domain)))
            and f"{path}/".startswith(f"{prefix.rstrip('/')}/")
        ]

    def cookies(self, url: str = APP) -> dict[str, str]:
        return dict(self.sent(url))

    def get(self, url: str = APP, headers: dict | None = None, **request) -> Reply:
        reply = send(self.address, url, cookie_header(self.sent(url)) | (headers or {}), **request)
        self.keep(url, reply)
        return reply

    def keep(self, url: str, reply: Reply):
        host = urlsplit(url).hostname
        for cookie in reply.cookies:
            (name, _, value), given = cookie.split(";")[0].partition("="), attributes(cookie)
            assert len(name + value) <= 4096
            domain = f".{given['domain'].lstrip('.')}" if "domain" in given else host
            assert f".{host}".endswith(domain)
            place = (domain, given.get("path", urlsplit(url).path.rpartition("/")[0]), name)
            self.jar[place] = value
            if int(given.get("max-age", 1)) <= 0:
                del self.jar[place]

    def begin(self, url: str = APP, user: dict = ANN, **userinfo) -> str:
        """Loads a guarded page and logs in at the provider. Returns the callback's URL."""
        return self.provider.authorize(self.get(url, PAGE).location, user, userinfo)

    def finish(self, callback: str) -> str:
        """Returns where the callback sends the browser."""
        location = self.get(callback, PAGE).location
        return location if "://" in location[:8] else urljoin(callback, location)

    def log_in(self, url: str = APP, user: dict = ANN, **userinfo) -> "Browser":
        self.finish(self.begin(url, user, **userinfo))
        return self


def cookie_header(cookies: dict[str, str] | list[tuple[str, str]]) -> dict[str, str]:
    pairs = cookies.items() if isinstance(cookies, dict) else cookies
    return {"Cookie": "; ".join(f"{name}={value}" for name, value in pairs)} if cookies else {}


def eventually(condition: Callable[[], bool], seconds: float = 10):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still false after {seconds} s"
        time.sleep(0.05)


@dataclass
class Rig:
    start: Callable
    express: bool
    directory: Path
    provider: Provider
    backend: Echo

    def oidc(self, **changes) -> dict:
        client = {"issuer": self.provider.url, "client_id": CLIENT, "client_secret": CLIENT_SECRET}
        return {"oidc": present({**client, "session_secret": SESSION_SECRET, **changes})}

    def run(self, auth: dict, routes: list | None = None, listener: dict | None = None, env=None, **top):
        """Starts a replica. Without `routes`, the login `staff` guards everything."""
        routes = [{"auth": "staff"}] if routes is None else routes
        config = {
            "threads": 2,
            "express": self.express,
            "listeners": [{"address": "127.0.0.1:0", **(listener or {})}],
            "admin": {"address": "127.0.0.1:0"},
            "auth": auth,
            "upstreams": {"echo": {"servers": [self.backend.address]}},
            "routes": [{"upstream": "echo", **route} for route in routes],
            **top,
        }
        gate = self.start("run", "--config-yaml", json.dumps(config), env=env)
        eventually(lambda: send(gate.admin, "http://localhost/readyz").status == 200)
        return gate

    def staff(self, **changes):
        return self.run({"staff": self.oidc(**changes)})

    def browser(self, gate) -> Browser:
        return Browser(gate.address, self.provider)


@pytest.fixture(name="rig", params=[True, False], ids=["express", "full"])
def rig_on_each_driver(request, start, tmp_path):
    with Provider() as provider, Echo() as backend:
        yield Rig(start, request.param, tmp_path, provider, backend)
