"""The Dockerfile and the compose file, as far as they can be checked without a Docker engine."""

import http.client
import json
import re
import signal
import subprocess
import time
import tomllib
from pathlib import Path

import pytest
import yaml
from servers import Echo

ROOT = Path(__file__).parents[2]
DOCKERFILE = ROOT / "deploy/Dockerfile"
COMPOSE = ROOT / "deploy/compose.yaml"
SERVICE = yaml.safe_load(COMPOSE.read_text())["services"]["berthgate"]
BINARY = "/usr/local/bin/berthgate"
LOOPBACK = {"BERTHGATE_LISTEN": "127.0.0.1:0", "BERTHGATE_ADMIN": "127.0.0.1:0"}


def instructions(keyword):
    return re.findall(rf"^{keyword} (.+)", DOCKERFILE.read_text().replace("\\\n", ""), re.M)


def exec_form(keyword):
    (text,) = instructions(keyword)
    return json.loads(text[text.index("[") :])


def arguments(command):
    """What follows the binary, which must be where the image has it."""
    assert command[0] == instructions("COPY")[-1].split()[-1] == BINARY
    return command[1:]


def run(command, env):
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=180)


@pytest.fixture
def origin():
    with Echo() as server:
        yield server.url


def test_hadolint_passes(clean_env):
    result = run(["hadolint", "--failure-threshold", "style", DOCKERFILE], clean_env)
    assert result.returncode == 0, result.stdout + result.stderr


def test_checkov_passes(clean_env):
    flags = ["--framework", "dockerfile", "--skip-download", "--output", "json"]
    result = run(["checkov", *flags, "--file", DOCKERFILE], {**clean_env, "CKV_SKIP_PACKAGE_UPDATE_CHECK": "true"})
    assert result.returncode == 0, result.stdout + result.stderr
    assert json.loads(result.stdout)["summary"]["passed"] > 0


def test_compose_file_fits_its_schema(clean_env):
    result = run(["check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE], clean_env)
    assert result.returncode == 0, result.stdout + result.stderr
    assert (COMPOSE.parent / SERVICE["build"]["context"] / SERVICE["build"]["dockerfile"]).resolve() == DOCKERFILE


def test_image_is_built_with_the_crates_rust_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["rust-version"]
    assert instructions("FROM")[0].startswith(f"rust:{version}-")


def test_build_stage_gets_every_embedded_file():
    copied = [name for line in instructions("COPY") if "--from" not in line for name in line.split()[:-1]]
    assert copied == re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.M)
    for source in (ROOT / "src").rglob("*.rs"):
        code = re.split(r"#\[cfg\(test\)\]\s*mod \w+ \{", source.read_text())[0]
        for name in re.findall(r'include_(?:str|bytes)!\("(.+?)"\)', code):
            assert (source.parent / name).resolve().relative_to(ROOT).parts[0] in copied, f"{source} embeds {name}"


def test_exposed_ports_are_the_defaults_and_are_published_on_loopback(berthgate, clean_env):
    defaults = re.findall(r"Default: 0\.0\.0\.0:(\d+)", run([berthgate, "run", "--help"], clean_env).stdout)
    assert instructions("EXPOSE")[0].split() == defaults
    assert SERVICE["ports"] == [f"127.0.0.1:{port}:{port}" for port in defaults]


def test_image_without_settings_says_what_to_give(berthgate, clean_env):
    result = run([berthgate, *arguments(exec_form("ENTRYPOINT") + exec_form("CMD"))], {**clean_env, **LOOPBACK})
    assert result.returncode != 0
    assert "--forward" in result.stderr


def test_compose_service_turns_healthy_forwards_and_stops(berthgate, clean_env, start, origin):
    shell = {"BERTHGATE_FORWARD": origin}
    env = {
        name: re.sub(r"\$\{(\w+):\?.*?\}", lambda match: shell[match[1]], value)
        for name, value in SERVICE["environment"].items()
    }
    instance = start(*arguments(exec_form("ENTRYPOINT") + exec_form("CMD")), env=env | LOOPBACK)

    def health():
        command = [berthgate, *arguments(exec_form("HEALTHCHECK"))]
        return run(command, {**clean_env, **env, "BERTHGATE_ADMIN": instance.admin}).returncode

    deadline = time.monotonic() + 30
    while health() != 0:
        assert time.monotonic() < deadline, instance.stderr.read_text()
        time.sleep(0.1)

    connection = http.client.HTTPConnection(instance.address, timeout=10)
    connection.request("GET", "/a?b=c")
    assert json.load(connection.getresponse())[":target"] == "/a?b=c"
    connection.close()

    instance.process.send_signal(signal.Signals[SERVICE["stop_signal"]])
    assert instance.process.wait(int(SERVICE["stop_grace_period"].removesuffix("s"))) == 0
    # Docker reserves 2, so only 1 means unhealthy.
    assert health() == 1
