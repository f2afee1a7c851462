"""Builds and starts berthgate."""

import hashlib
import json
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from benches.harness.sandbox import LOOPBACK, REPOSITORY, BenchError, Child, Sandbox, find
from benches.load.http1 import HOST, is_ok
from benches.options import NO_EXPRESS
from benches.proxies.features import PLAIN, Features


def build() -> Path:
    command = [find("cargo"), "build", "--locked", "--release", "--message-format=json-render-diagnostics"]
    result = subprocess.run(command, cwd=REPOSITORY, stdout=subprocess.PIPE, check=False)
    if result.returncode == 0:
        for message in map(json.loads, result.stdout.splitlines()):
            if message.get("executable") and message["target"]["name"] == "berthgate":
                return Path(message["executable"])
    raise BenchError("cargo did not build berthgate")


def version(binary: Path) -> str:
    """Builds between two releases have one version, so the start of the file's SHA-256 tells them apart."""
    printed = subprocess.run([binary, "--version"], capture_output=True, text=True, check=True).stdout
    return f"{printed.split()[-1]} ({hashlib.sha256(binary.read_bytes()).hexdigest()[:8]})"


def start(
    sandbox: Sandbox,
    name: str,
    binary: Path,
    port: int,
    upstream: Mapping[str, object],
    cores: Sequence[int] = (),
    features: Features = PLAIN,
    extra: Mapping[str, object] | None = None,
) -> Child:
    """Serves one route, and is ready on return. `extra` holds more keys for the file."""
    if features.trusted:
        upstream = {**upstream, "protocol": "https", "tls": {"server_name": HOST, "ca_file": str(features.trusted)}}
    if features.grpc:
        upstream = {**upstream, "protocol": "h2c"}
    route: dict[str, object] = {"host": HOST, "upstream": "app"}
    if features.compress:
        route["compress"] = True
    if features.rate_limit:
        route["rate_limit"] = {"per_second": features.rate_limit}
    settings = {
        "threads": features.workers,
        "express": name != NO_EXPRESS,
        "access_log": str(features.access_log or "none"),
        "upstreams": {"app": upstream},
        "routes": [route],
        **(extra or {}),
    }
    if features.certificate:
        settings["certificates"] = [{"cert_file": str(features.certificate)}]
    admin = sandbox.port()
    # This configuration makes no AWS call. Should a build make one, it finds a closed port.
    child = launch(
        sandbox, name, binary, settings, cores, port=port, admin=admin, aws=f"http://{LOOPBACK}:{sandbox.port()}"
    )
    child.wait_until(lambda: is_ok(admin, "/readyz", host=f"{LOOPBACK}:{admin}"))
    return child


def launch(
    sandbox: Sandbox,
    name: str,
    binary: Path,
    settings: Mapping[str, object],
    cores: Sequence[int],
    *,
    port: int,
    admin: int,
    aws: str,
) -> Child:
    """`aws` is the loopback URL that gets its AWS calls, signed with its name for a key."""
    config = {
        "threads": 1,
        "access_log": "none",
        "listeners": [{"address": f"{LOOPBACK}:{port}", "tls": "certificates" in settings}],
        "admin": {"address": f"{LOOPBACK}:{admin}"},
        **settings,
    }
    env = {
        "AWS_ACCESS_KEY_ID": name,
        "AWS_SECRET_ACCESS_KEY": "bench",
        "AWS_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": aws,
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    return sandbox.start(
        name, [binary, "run", "-c", sandbox.write(f"{name}-{port}.yaml", json.dumps(config, indent=2))], cores, env
    )
