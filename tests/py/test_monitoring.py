"""The alert rules and the Grafana dashboard, against a real Prometheus that scrapes the real binary."""

import http.client
import json
import math
import re
import socket
import subprocess
import time
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "deploy/monitoring"
DASHBOARD = json.loads((MONITORING / "grafana.json").read_text())
RULES = [
    rule for group in yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"] for rule in group["rules"]
]
QUERIES = [
    pytest.param(target["expr"], id=f"{panel['title']} {target['refId']}")
    for panel in DASHBOARD["panels"]
    for target in panel["targets"]
]
VARIABLES = {"$job": "berthgate", "$route": ".*", "$__rate_interval": "5m"}
LOOPBACK = ("--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")


def get(address, path, headers=None):
    connection = http.client.HTTPConnection(address, timeout=10)
    try:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def query(prometheus, expression):
    for name, value in VARIABLES.items():
        expression = expression.replace(name, value)
    status, body = get(prometheus, "/api/v1/query?" + urlencode({"query": expression}))
    assert status == 200, body
    return json.loads(body)["data"]["result"]


def wait_for(what, condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)


def is_ready(prometheus):
    try:
        return get(prometheus, "/-/ready")[0] == 200
    except ConnectionError:
        return False


def scrape_config(instances):
    """The shipped configuration, with fixed targets in place of DNS and a faster pace."""
    config = yaml.safe_load((MONITORING / "prometheus.yaml").read_text())
    config["rule_files"] = [str(MONITORING / name) for name in config["rule_files"]]
    (job,) = config["scrape_configs"]
    del job["dns_sd_configs"]
    job |= {"scrape_interval": "1s", "static_configs": [{"targets": [instance.admin for instance in instances]}]}
    return yaml.safe_dump(config)


@pytest.fixture(scope="module")
def prometheus(start_for_module, clean_env, tmp_path_factory):
    """The address of a Prometheus that has watched traffic on the demo, and on a replica whose backend is down."""
    demo = start_for_module("demo", *LOOPBACK)
    refusing = clean_env["AWS_ENDPOINT_URL"]
    failing = start_for_module("run", "--forward", refusing, *LOOPBACK)
    directory = tmp_path_factory.mktemp("prometheus")
    (directory / "prometheus.yaml").write_text(scrape_config([demo, failing]))
    # Prometheus does not report a port that the system chose.
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def has_seen_traffic():
        get(demo.address, "/", {"Host": "www.example.com"})
        get(failing.address, "/")
        rising = query(address, "sum by (code) (rate(berthgate_requests_total[5m])) > 0")
        calls = query(address, "rate(berthgate_aws_calls_total[5m]) > 0")
        return calls and {"200", "502"} <= {series["metric"]["code"] for series in rising}

    command = ["prometheus", "--config.file=prometheus.yaml", "--storage.tsdb.path=data", "--log.level=warn"]
    with subprocess.Popen([*command, f"--web.listen-address={address}"], cwd=directory, env=clean_env) as process:
        try:
            wait_for("Prometheus", lambda: is_ready(address))
            wait_for("scrapes with traffic", has_seen_traffic)
            yield address
        finally:
            process.kill()


@pytest.mark.parametrize("command", ["check config prometheus.yaml", "test rules alerts.test.yaml"])
def test_promtool_passes(command):
    result = subprocess.run(["promtool", *command.split()], cwd=MONITORING, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stdout + result.stderr


def test_every_alert_is_tested_firing_and_silent():
    tests = yaml.safe_load((MONITORING / "alerts.test.yaml").read_text())["tests"]
    cases = {(case["alertname"], bool(case["exp_alerts"])) for test in tests for case in test["alert_rule_test"]}
    assert cases == {(rule["alert"], firing) for rule in RULES for firing in (True, False)}


def test_every_alert_is_documented():
    documented = re.findall(r"^\| `(Berthgate\w+)` \| (\w+) \|", (ROOT / "docs/monitoring.md").read_text(), re.M)
    assert documented == [(rule["alert"], rule["labels"]["severity"]) for rule in RULES]


def test_alerts_select_series_that_exist(prometheus):
    # promtool's tests make up their own series, so they would not notice a renamed metric or label.
    for rule in RULES:
        grouped_by = set(re.findall(r"by \((\w+)\)", rule["expr"]))
        for joined_on, name, matchers in re.findall(r"(?:on \((\w+)\) (?:\w+\()?)?(\w+)\{(.*?)\}", rule["expr"]):
            labels = {label for series in query(prometheus, name) for label in series["metric"]}
            needed = {joined_on} if joined_on else grouped_by
            assert needed | set(re.findall(r"(\w+)(?:=|!=|=~|!~)\"", matchers)) <= labels, rule["alert"]


@pytest.mark.parametrize("expression", QUERIES)
def test_panel_has_data(prometheus, expression):
    values = [float(series["value"][1]) for series in query(prometheus, expression)]
    assert values
    assert all(map(math.isfinite, values))


def test_legends_name_labels_that_their_queries_return(prometheus):
    for target in (target for panel in DASHBOARD["panels"] for target in panel["targets"]):
        labels = {label for series in query(prometheus, target["expr"]) for label in series["metric"]}
        assert set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", ""))) <= labels, target["expr"]


def test_variables_have_choices(prometheus):
    choices = {}
    for variable in DASHBOARD["templating"]["list"]:
        if variable["type"] == "query":
            selector, label = re.fullmatch(r"label_values\((.+), (\w+)\)", variable["query"]).groups()
            choices[variable["name"]] = {series["metric"].get(label) for series in query(prometheus, selector)}
    assert choices["job"] == {"berthgate"}
    assert len(choices["route"] - {None}) >= 2
