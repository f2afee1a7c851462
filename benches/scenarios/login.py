"""The login scenario: what a logged-in `oidc` request costs berthgate, beside an open one."""

import base64
import http.client
import json
import secrets
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Thread
from typing import Any, TypedDict
from urllib.parse import parse_qsl, urlencode, urljoin, urlsplit

from benches.backends import origin
from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, BenchError, Sandbox, find, open_sandbox
from benches.load.generators import Load
from benches.load.http1 import BROWSER_HEADERS, HOST, get
from benches.options import Options
from benches.proxies import berthgate
from benches.proxies.proxy import Proxy
from benches.report import markdown
from benches.report.markdown import Report, Target
from benches.scenarios import rounds
from benches.scenarios.rounds import Rounds, Samples

SIZE = 1024
MAX_CPU_TO_OPEN = 1.3
OPEN = "Open route"
SAME_COOKIE = "Open route, with the same cookies"
LOGGED_IN = "Logged in"
CLIENT_ID = "bench"
TOKEN_SECONDS = 86_400
USER = {"sub": "7d0c6f0e-52b1-4a8e-9c3d-1f4b8a6e2d95", "email": "ada@example.com", "email_verified": True}


class Result(TypedDict):
    cookie_bytes: int
    samples: Samples


def measure(options: Options) -> Result:
    with open_sandbox() as sandbox, _provider(sandbox) as issuer:
        backend = origin.start(sandbox).port
        oidc = {"issuer": issuer, "client_id": CLIENT_ID, "session_secret": [secrets.token_hex(32)]}
        login = {"auth": {"staff": {"oidc": oidc}}, "defaults": {"auth": "staff"}}
        unguarded, sent_cookie = (_start(sandbox, name, options, backend, {}) for name in ("open", "cookie"))
        guarded = _start(sandbox, "guarded", options, backend, login)
        if get(guarded.port, f"/{SIZE}").status != 302:
            raise guarded.child.error("does not ask for a login")
        plain = Load(sandbox)
        session = _log_in(guarded)
        with_session = plain.traffic.request.with_headers({"Cookie": f"{BROWSER_HEADERS['Cookie']}; {session}"})
        cookie = Load(sandbox, replace(plain.traffic, request=with_session))
        loads = {OPEN: (unguarded, plain), SAME_COOKIE: (sent_cookie, cookie), LOGGED_IN: (guarded, cookie)}
        for proxy, load in loads.values():
            with proxy.error_context():
                load.warm_up(proxy.port)
        cases = {name: ([proxy], partial(load.wrk, proxy.port)) for name, (proxy, load) in loads.items()}
        measured = rounds.interleaved("Login", cases, options.rounds, options.seconds)
    return Result(cookie_bytes=len(session), samples=measured.samples)


def _start(sandbox: Sandbox, name: str, options: Options, backend: int, extra: Mapping[str, object]) -> Proxy:
    assert options.binary
    port, upstream = sandbox.port(), {"servers": [f"{LOOPBACK}:{backend}"]}
    child = berthgate.start(sandbox, name, options.binary, port, upstream, machine.proxy_cores(), extra=extra)
    return Proxy(name, port, child)


def _log_in(proxy: Proxy) -> str:
    """Follows the redirects as a browser would, and returns the cookies that are left."""
    jar: dict[str, str] = {}
    url = urlsplit(f"http://{HOST}/{SIZE}")
    for _ in range(5):
        cookies = "; ".join(f"{name}={value}" for name, value in jar.items())
        port = proxy.port if url.hostname == HOST else url.port
        with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=10)) as connection:
            headers = {**BROWSER_HEADERS, "Host": url.netloc, "Cookie": cookies}
            connection.request("GET", url._replace(scheme="", netloc="").geturl(), headers=headers)
            response = connection.getresponse()
        if response.status == 200:
            return cookies
        if "Location" not in response.headers:
            break
        for line in response.headers.get_all("Set-Cookie", []):
            name, value = line.partition(";")[0].split("=", 1)
            jar[name] = value
            if "max-age=0" in line.lower():
                del jar[name]
        url = urlsplit(urljoin(url.geturl(), response.headers["Location"]))
    raise proxy.child.error(f"ended the login with status {response.status}")


def report(result: Result) -> Report:
    measured = Rounds(result["samples"])
    rows = (
        [name, f"{measured.median(name, 'cpu_us'):.1f}", "" if name == OPEN else str(measured.ratio(name, [OPEN]))]
        for name in measured.samples
    )
    ratio = measured.ratio(LOGGED_IN, [OPEN])
    assert ratio
    targets = [Target.at_most("Logged in: CPU to an open route's", ratio.median, MAX_CPU_TO_OPEN)]
    text = f"The session's cookies have {result['cookie_bytes']:,} bytes."
    table = markdown.table(["1 KiB", "CPU for a request, µs", "Ratio to the open route"], rows)
    return Report([text, table, markdown.verdicts(targets)], targets)


class Provider(BaseHTTPRequestHandler):
    """An OpenID Connect provider that logs anyone in at once. Its code is the client's nonce."""

    def __init__(self, key: Path, *args: Any) -> None:
        self._key = key
        super().__init__(*args)

    @property
    def _issuer(self) -> str:
        return f"http://{LOOPBACK}:{self.connection.getsockname()[1]}"

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        if url.path == "/authorize":
            query = dict(parse_qsl(url.query))
            self.send_response(302)
            answer = urlencode({"code": query["nonce"], "state": query["state"]})
            self.send_header("Location", f"{query['redirect_uri']}?{answer}")
            self.end_headers()
        elif url.path == "/keys":
            modulus = bytes.fromhex(_openssl("rsa", "-in", self._key, "-noout", "-modulus").decode().split("=")[1])
            self._reply(keys=[{"kty": "RSA", "use": "sig", "kid": "1", "n": _encode(modulus), "e": "AQAB"}])
        elif url.path == "/userinfo":
            self._reply(**USER)
        else:
            self._reply(
                issuer=self._issuer,
                authorization_endpoint=f"{self._issuer}/authorize",
                token_endpoint=f"{self._issuer}/token",
                userinfo_endpoint=f"{self._issuer}/userinfo",
                jwks_uri=f"{self._issuer}/keys",
                response_types_supported=["code"],
                subject_types_supported=["public"],
                id_token_signing_alg_values_supported=["RS256"],
            )

    def do_POST(self) -> None:
        form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        self._reply(
            token_type="Bearer",
            expires_in=TOKEN_SECONDS,
            id_token=self._sign(aud=CLIENT_ID, nonce=form["code"]),
            access_token=self._sign(client_id=CLIENT_ID, jti=secrets.token_urlsafe(200)),
            refresh_token=secrets.token_urlsafe(32),
        )

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _sign(self, **claims: object) -> str:
        now = int(time.time())
        parts = (
            {"alg": "RS256", "kid": "1"},
            {"iss": self._issuer, "iat": now, "exp": now + TOKEN_SECONDS, **USER, **claims},
        )
        signed = ".".join(_encode(json.dumps(part).encode()) for part in parts)
        return f"{signed}.{_encode(_openssl('dgst', '-sha256', '-sign', self._key, data=signed.encode()))}"

    def _reply(self, **fields: object) -> None:
        body = json.dumps(fields).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


@contextmanager
def _provider(sandbox: Sandbox) -> Iterator[str]:
    """Yields the issuer."""
    key = sandbox.write("provider.pem", _openssl("genrsa", "2048").decode())
    with ThreadingHTTPServer((LOOPBACK, 0), partial(Provider, key)) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{server.server_port}"
        finally:
            server.shutdown()


def _openssl(*args: str | Path, data: bytes = b"") -> bytes:
    result = subprocess.run([find("openssl"), *args], input=data, capture_output=True, check=False)
    if result.returncode != 0:
        raise BenchError(f"openssl failed\n{result.stderr.decode()}")
    return result.stdout


def _encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
