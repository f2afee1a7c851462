"""Real nginx and berthgate on the imported file get the same requests, and must treat them alike."""

import base64
import itertools
import re
import shutil
import subprocess

import pytest
from nginx_rig import SAMPLES, Request

pytest_plugins = ["nginx_fixtures"]

HOSTS = ["www.example.com", "API.example.com", "api.example.org", "a.b.example.com", "example.com", "example.net"]
ENDINGS = ["", "/", "x", "/x", "/x/y.png", "/x.json", "/X.JPG", "/x?a=1&b=%20", "?a=2", "/a%20b", "/.git/x"]
CLIENTS = ["192.0.2.1", "192.0.2.7", "192.0.2.9", "192.0.2.12", "198.51.100.1", "192.0.2.9, 198.51.100.1"]
LOGINS = ["ann:staff-secret", "ann:wrong", "ann:", "bob:ops-secret", "bob:staff-secret", "eve:staff-secret"]
USERS = {"staff.htpasswd": ("ann", "staff-secret"), "ops.htpasswd": ("bob", "ops-secret")}

# Each sample's exit status, and the requests that it gets beyond those made from its locations.
CASES = {
    "sidecar.conf": (0, []),
    "service-discovery.conf": (0, []),
    "trailing-slash.conf": (0, []),
    "virtual-hosts.conf": (0, [Request("/x", host=host) for host in ("a.example.net", "other.test", "example.net.")]),
    "precedence.conf": (0, [Request("/order/123"), Request("/order/1234")]),
    "nested.conf": (0, []),
    "rewrites.conf": (0, [Request(path) for path in ("/legacy/a?b=1", "/shop/item/12?b=1", "/shop/sale?b=1")]),
    "behind-alb.conf": (
        0,
        [
            Request(path, headers={"X-Forwarded-For": client, "X-Forwarded-Proto": scheme})
            for path in ("/?a=1", "/admin", "/admin/x", "/partners/x")
            for client in CLIENTS
            for scheme in ("http", "https")
        ],
    ),
    "cors.conf": (0, []),
    "limits.conf": (
        0,
        [Request("/small/x", "POST", body=b"x" * size) for size in (1024, 1025)] + [Request("/login")] * 3,
    ),
    "canary.conf": (
        0,
        [Request("/", headers={"X-Canary": value}) for value in ("yes", "no")]
        + [Request("/", headers={"Cookie": f"a=b; track={value}"}) for value in ("next", "old")],
    ),
    "gateway.conf": (0, [Request(path) for path in ("/orders/1?a=b", "/orders/", "/users/1/x?a", "/users")]),
    "template.conf": (0, [Request("/x", "POST", body=b"x" * 3000)]),
    "passthrough.conf": (0, [Request("/bounce")]),
    "passwords.conf": (
        0,
        [
            Request(path, method, headers={"Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"})
            for path in ("/", "/ops", "/ops/x", "/open/x", "/open/inner/x", "/old", "/moved/x", "/office/x", "/read/x")
            for method in ("GET", "POST")
            for login in LOGINS
        ],
    ),
    "image/nginx.conf": (3, []),
}


# On purpose, a guard on `path: /a/` holds for `/a` too. These are nginx's status and berthgate's.
OTHER_ENDING = {
    ("nested.conf", "/app/admin"): (200, 403),
    ("nested.conf", "/app/empty"): (200, 404),
}


def probes(text: str) -> list[Request]:
    """Requests at, beside and below the path of every location."""
    starts = sorted({path.rstrip("/") for path in re.findall(r"location (?:= |\^~ )?(/\S*)", text)} | {"/other"})
    targets = sorted({"/" + (start + end).lstrip("/") for start, end in itertools.product(starts, ENDINGS)})
    hosts = HOSTS if "server_name" in text else HOSTS[:1]
    methods = ["HEAD", "POST", "PATCH", "OPTIONS"]
    requests = [Request(target, host=host) for target in targets for host in hosts]
    return requests + [Request(f"{start}/x", method) for start in starts for method in methods]


def test_every_sample_without_tls_is_compared():
    assert {file.name for file in SAMPLES.glob("*.conf")} - set(CASES) == {"tls.conf"}


@pytest.mark.parametrize("name", CASES)
def test_nginx_and_berthgate_agree(name, bench, tmp_path):
    status, requests = CASES[name]
    env = {
        "APP_HOST": "127.0.0.1",
        "APP_PORT": bench.ports["3001"],
        "API_URL": "http://127.0.0.1:3002",
        "SITE": "www.example.com",
        "MAX_BODY": "2k",
        "TENANT": "blue: #1",
    }
    home = shutil.copytree(SAMPLES, tmp_path / "nginx")
    for part in home.rglob("*.conf"):
        part.write_text(bench.live(part.read_text()))
    file = home / name
    for users, (user, password) in USERS.items():
        if users in file.read_text():
            hashed = subprocess.check_output(["openssl", "passwd", "-apr1", password], text=True)
            (home / users).write_text(f"{user}:{hashed}")

    parts = [file] if file.parent == home else file.parent.rglob("*.conf")
    trial = bench.run(file, requests + probes("".join(part.read_text() for part in parts)), env)
    for request, theirs, ours in zip(trial.requests, trial.theirs, trial.ours, strict=True):
        if statuses := OTHER_ENDING.get((name, request.target.split("?")[0])):
            assert (theirs["status"], ours["status"]) == statuses
            theirs.update(ours)
    trial.assert_alike(status)
    assert any(trial.seen(":backend")), "no request reached a backend"
