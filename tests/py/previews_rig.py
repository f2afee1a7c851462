"""berthgate in front of a stand-in AWS that the test steers, and the previews' page as a person uses it."""

import http.client
import json
import subprocess
import time
from contextlib import contextmanager

from browser import PATIENCE_SECONDS, Page
from selenium.webdriver import Keys
from selenium.webdriver.support import expected_conditions
from selenium.webdriver.support.wait import WebDriverWait

CLUSTER = "dev"
ACCOUNT = "123456789012"
NO_IMAGE = f"CannotPullContainerError: {ACCOUNT}.dkr.ecr.eu-west-1.amazonaws.com/app:missing: not found"
DEFAULT_KEY = "default-hush"
# Services that are asleep, each at NAME.localhost with a family of that name.
SLEEPERS = {"asleep": "1m", "denied": "1m", "crashing": "1m", "slow": "1s"}
# A site's own policy, which must not stop the waiting page.
NO_INLINE_SCRIPTS = {"set": {"Content-Security-Policy": "script-src 'self'"}}

CONFIG = {
    "listeners": [{"address": "127.0.0.1:0"}],
    "admin": {"address": "127.0.0.1:0"},
    "access_log": "none",
    "discovery": {"interval": "300ms", "ecs": {"clusters": [CLUSTER]}},
    "upstreams": {
        name: {"ecs": {"cluster": CLUSTER, "service": name}, "wake": {"idle": "1h", "wait": wait}}
        for name, wait in SLEEPERS.items()
    },
    "routes": [
        {"name": "wiki", "host": "wiki.localhost", "respond": {"status": 200, "body": "the wiki"}},
        {"name": "hooks", "host": "shared.localhost", "path": "/hooks", "respond": {"status": 204}},
        *({"host": f"{name}.localhost", "upstream": name, "response_headers": NO_INLINE_SCRIPTS} for name in SLEEPERS),
    ],
    "previews": {
        "domain": "localhost",
        "cluster": CLUSTER,
        "task_definitions": ["web", "next", "broken", "held"],
        "default_task_definitions": ["web"],
        "launch": {"subnets": ["subnet-1"]},
        "auth": {"api": "none"},
        "parameters": [
            {
                "name": "data",
                "env": "DATA_SET",
                "default": "small",
                "options": [{"value": "small"}, {"value": "large"}],
            },
            {"name": "note", "env": "NOTE", "description": "Any words"},
            {"name": "key", "env": "KEY", "default": DEFAULT_KEY, "mask": True},
        ],
    },
}

# Has the page ask for its list ten times as often, and counts the requests that are under way.
HURRY = """
if (location.hostname.startsWith("previews.")) {
  const [later, ask] = [setTimeout, fetch];
  window.underWay = 0;
  window.setTimeout = (action, delay) => later(action, delay === 2000 ? 200 : delay);
  window.fetch = (...request) => {
    window.underWay += 1;
    return ask(...request).finally(() => (window.underWay -= 1));
  };
}
"""


class Account:
    """`berthgate demo-aws`, and the berthgate that uses it."""

    def __init__(self, process):
        self.process = process
        self.port = None

    def ask(self, command, **arguments):
        self.process.stdin.write(json.dumps({"command": command, **arguments}) + "\n")
        self.process.stdin.flush()
        return json.loads(self.process.stdout.readline())

    def behave(self, family, held=False, fails_with=None):
        self.ask("behave", family=family, held=held, deaf=False, fails_with=fails_with)

    def launches(self, name):
        """The tags of each task that was launched under this name."""
        found = []
        for call in self.ask("inputs", action="RunTask"):
            variables = call["overrides"]["containerOverrides"][0]["environment"]
            if {"name": "SUBDOMAIN", "value": name} in variables:
                found.append({tag["key"]: tag["value"] for tag in call["tags"]})
        return found

    def url(self, name, path="/"):
        return f"http://{name}.localhost:{self.port}{path}"

    def api(self, target, body=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_SECONDS)
        headers = {"Host": "previews.localhost", "Content-Type": "application/json"}
        connection.request("POST" if body else "GET", f"/api/{target}", json.dumps(body) if body else None, headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        return response.status, text

    def launch(self, name, taskdef="web", branch="main", **parameters):
        """As a CI job or a colleague would."""
        body = {"subdomain": name, "branch": branch, "taskdef": taskdef.split(), "parameters": parameters}
        assert self.api("launch", body) == (200, '{"result":"ok"}')


@contextmanager
def account(binary, env, start, directory):
    pipe = subprocess.PIPE
    with subprocess.Popen([binary, "demo-aws"], env=env, stdin=pipe, stdout=pipe, text=True) as process:
        aws = Account(process)
        aws.ask("add_cluster", cluster=CLUSTER)
        for family in [*CONFIG["previews"]["task_definitions"], *SLEEPERS]:
            aws.ask("define", family=family, port=18080)
        aws.behave("broken", fails_with=NO_IMAGE)
        for name in SLEEPERS:
            aws.ask("put_service", cluster=CLUSTER, name=name, tags={})
            aws.ask("scale", cluster=CLUSTER, name=name, definition=f"{name}:1", count=0)
        (file := directory / "berthgate.yaml").write_text(json.dumps(CONFIG))
        instance = start("run", "-c", file, env={"AWS_ENDPOINT_URL": aws.ask("endpoint")})
        aws.port = int(instance.address.split(":")[1])
        deadline = time.monotonic() + PATIENCE_SECONDS
        while aws.api("list")[0] != 200:
            assert time.monotonic() < deadline, instance.stderr.read_text()
            time.sleep(0.05)
        yield aws


class PreviewsPage(Page):
    def open(self, url):
        self.wait_for("h1", "Previews", meanwhile=lambda: self.driver.get(url))
        self.wait_for("#list", ".")

    def fill(self, form="#launcher", **fields):
        for name, value in fields.items():
            self.find(f"{form} [name={name}]").send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.BACKSPACE)
            # In one piece, as from the clipboard.
            self.driver.execute_cdp_cmd("Input.insertText", {"text": value})

    def launch(self, name, **fields):
        self.fill(**{"subdomain": name, "branch": "main", **fields})
        self.find("#launcher .primary").click()

    def values(self, form="#launcher"):
        script = "return [...document.querySelectorAll(arguments[0])].map(control => control.value)"
        return self.run(script, f"{form} .field :is(input, select)")

    def error_of(self, name, pattern):
        """Waits for the error that a screen reader gives with the field."""
        field = self.find(f"#launcher [name={name}]")
        self.wait_for("#" + field.get_attribute("aria-describedby").split()[0], pattern)
        assert field.get_attribute("aria-invalid") == "true"

    def click(self, selector):
        """In one step, since the list may be replaced between finding and clicking. A question may follow."""
        self.run("const it = document.querySelector(arguments[0]); setTimeout(() => it.click(), 50)", selector)

    def wait_until(self, script):
        WebDriverWait(self.driver, PATIENCE_SECONDS, poll_frequency=0.05).until(lambda _: self.run(script))

    def wait_for_question(self):
        wait = WebDriverWait(self.driver, PATIENCE_SECONDS, poll_frequency=0.05)
        return wait.until(expected_conditions.alert_is_present())

    def answer(self, yes):
        """Answers the next question, and returns its text."""
        question = self.wait_for_question()
        text = question.text
        if yes:
            question.accept()
        else:
            question.dismiss()
        return text

    def freeze_list(self):
        """As in a tab that is not in front, the page stops asking for the list."""
        self.run("Object.defineProperty(document, 'hidden', {value: true})")
        self.wait_until("return window.underWay === 0")
