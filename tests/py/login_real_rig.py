"""The providers, the backend and the browser that the login tests put around berthgate."""

import json
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import browser
import pytest
from selenium.webdriver.common.by import By

DOMAIN = "example.test"
PATIENCE_SECONDS = 60
NODE_SCRIPTS = Path(__file__).parents[1] / "node"
# `.ci/setup test` puts these beside the virtual environment.
NODE_MODULES = Path(f"{sys.prefix}-node/node_modules")
MINISTACK_PYTHON = Path(f"{sys.prefix}-ministack/bin/python")


def installed(program):
    path = shutil.which(program) or program
    if not Path(path).exists():
        pytest.fail(f"{program} is missing; `make test-py` installs it", pytrace=False)
    return str(path)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(ready, describe):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not ready():
        assert time.monotonic() < deadline, describe()
        time.sleep(0.05)


@contextmanager
def running(command, env, log, ready):
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, env=env, cwd=log.parent, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        )
    try:
        wait_until(lambda: process.poll() is not None or ready(), log.read_text)
        assert process.poll() is None, log.read_text()
        yield
    finally:
        process.kill()
        process.wait()


def node(script, *args):
    return [installed("node"), NODE_SCRIPTS / script, *args]


def node_env(env):
    return {**env, "NODE_PATH": installed(NODE_MODULES)}


class Provider:
    """What a running oidc-provider has printed."""

    def __init__(self, log):
        self.log = log

    def records(self):
        whole_lines = self.log.read_text().split("\n")[:-1]
        return [json.loads(line) for line in whole_lines if line.startswith('{"')]

    @property
    def issuer(self):
        return self.records()[0]["issuer"]

    def count(self, event):
        return sum(record.get("event") == event for record in self.records())

    def errors(self):
        return [record for record in self.records() if "error" in record]


@contextmanager
def oidc_provider(directory, env, client, token_seconds):
    provider = Provider(directory / "provider.log")
    command = node("provider.cjs", json.dumps(client), str(token_seconds))
    with running(command, node_env(env), provider.log, provider.records):
        yield provider


@contextmanager
def ministack(directory, env):
    """Yields its URL."""
    port = free_port()
    settings = {
        "BIND_HOST": "127.0.0.1",
        "GATEWAY_PORT": str(port),
        "STATE_DIR": str(directory),
        "TMPDIR": str(directory),
        # Left alone, it opens more ports, and removes the containers of any other ministack from Docker.
        "SFTP_ENABLED": "0",
        "IOT_MTLS_ENABLED": "0",
        "DOCKER_HOST": f"unix://{directory}/none",
    }
    command = [installed(MINISTACK_PYTHON), "-I", Path(__file__).with_name("login_real_ministack.py")]
    with running(command, {**env, **settings}, directory / "ministack.log", lambda: accepts(port)):
        yield f"http://127.0.0.1:{port}"


class Browser:
    def __init__(self, driver):
        self.driver = driver

    @property
    def url(self):
        return self.driver.current_url

    @property
    def text(self):
        return self.driver.execute_script("return document.body.innerText")

    @property
    def status(self):
        return self.driver.execute_script("return performance.getEntriesByType('navigation')[0].responseStatus")

    def open(self, url):
        # From the same page, a URL with a fragment would load nothing.
        self.driver.get("about:blank")
        self.driver.get(url)

    def submit(self, **fields):
        """Fills in a provider's form, and waits until the browser is back at one of berthgate's hosts."""
        assert self.url.startswith("http://127.0.0.1:"), f"{self.url} is no provider's page: {self.text}"
        for name, value in fields.items():
            self.driver.find_element(By.NAME, name).send_keys(value)
        self.driver.find_element(By.TAG_NAME, "button").click()
        wait_until(lambda: DOMAIN in self.url.split("/")[2], lambda: f"stuck at {self.url}: {self.text}")

    def echo(self):
        """The request for this page, as the backend got it."""
        assert self.text.startswith('{":target"'), f"{self.url} is not the backend's page: {self.text}"
        return json.loads(self.text)

    def cookies(self):
        """berthgate's, of all hosts."""
        cookies = self.driver.execute_cdp_cmd("Storage.getCookies", {})["cookies"]
        return [cookie for cookie in cookies if cookie["name"].startswith("berthgate-auth-")]

    def forget(self):
        self.driver.get("about:blank")
        self.driver.execute_cdp_cmd("Storage.clearCookies", {})


@contextmanager
def chromium(env):
    with browser.chromium(env, DOMAIN) as driver:
        driver.set_page_load_timeout(PATIENCE_SECONDS)
        yield Browser(driver)
