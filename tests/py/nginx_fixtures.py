"""Fixtures for the tests that run an import beside nginx."""

import contextlib
import subprocess
from collections.abc import Iterator

import pytest
from nginx_rig import Bench, surroundings


@pytest.fixture(scope="module")
def nginx_ports() -> Iterator[dict[str, str]]:
    with surroundings() as live:
        yield live


@pytest.fixture
def bench(berthgate, clean_env, start, tmp_path, nginx_ports) -> Iterator[Bench]:
    with contextlib.ExitStack() as held:
        yield Bench(berthgate, clean_env, start, tmp_path, nginx_ports, held)


@pytest.fixture(scope="module")
def ssl_directives(tmp_path_factory) -> str:
    """The directives that give a server a self-signed certificate."""
    home = tmp_path_factory.mktemp("certificate")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -days 2"
    names = "-subj /CN=www.example.com -addext subjectAltName=DNS:www.example.com"
    subprocess.run(["openssl", *request.split(), *names.split()], cwd=home, check=True, capture_output=True)
    return f"ssl_certificate {home}/cert.pem; ssl_certificate_key {home}/key.pem;"
