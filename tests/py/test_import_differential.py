"""An import that exits with 0 answers as real nginx does, on configurations that are generated from seeds."""

import dataclasses
import re
from pathlib import Path

import pytest
from differential import proxies, runner
from differential.batch import run_seeds
from differential.case import Case, Listener, block, line
from differential.client import Request
from differential.deliberate import RULES
from differential.report import describe
from differential.rig import open_rig
from differential.shrink import Failure, shrink

SEEDS = range(200)
MANUAL = Path(__file__).parents[2] / "docs" / "nginx.md"


@pytest.fixture(scope="module")
def summary(berthgate):
    return run_seeds(berthgate, SEEDS, jobs=2)


@pytest.fixture(scope="module")
def rig(berthgate):
    with open_rig(berthgate) as rig:
        yield rig


def test_every_difference_is_reported_or_deliberate(summary):
    if summary.failed_seeds:
        pytest.fail(str(summary), pytrace=False)


def test_enough_is_compared(summary):
    assert summary.exit_statuses[0] >= 0.7 * len(SEEDS)
    assert summary.exit_statuses[3] >= 0.05 * len(SEEDS)
    assert summary.forwarded >= 25 * len(SEEDS)
    assert summary.refused >= 10 * len(SEEDS)


def test_each_deliberate_difference_occurs_and_has_a_row_in_the_manual(summary):
    table = MANUAL.read_text().partition("## Deliberate differences")[2].partition("\n## ")[0]
    assert set(RULES) <= set(re.findall(r"^\| (.+?) \|", table, re.MULTILINE))
    assert set(summary.deliberate) == set(RULES)


def small_case(rig):
    origin = f"http://127.0.0.1:{rig.backend_ports[0]}"
    api = [
        line("proxy_set_header", "X-Tenant", "acme"),
        line("add_header", "X-Tier", "gold"),
        line("proxy_pass", f"{origin}/second/"),
    ]
    admin = [line("deny", "127.0.0.0/24"), line("proxy_pass", origin)]
    server = [
        line("listen", f"127.0.0.1:{rig.ports[0]}"),
        block("location", ["/api/"], api),
        block("location", ["/admin/"], admin),
    ]
    case = Case([block("server", [], server)], {}, [Listener(rig.ports[0])], ["example.com"], ["/api/x", "/admin/x"])
    return case, [Request(case.listeners[0], "example.com", path) for path in case.paths]


def spoil_import(monkeypatch, right, wrong, status=0):
    run_import = proxies.run_import

    def spoiled(rig, case):
        imported = run_import(rig, case)
        return dataclasses.replace(imported, status=status, yaml=imported.yaml.replace(right, wrong))

    monkeypatch.setattr(proxies, "run_import", spoiled)


@pytest.mark.parametrize(
    ("right", "wrong", "status", "aspects"),
    [
        ("acme", "acme", 0, []),
        ("acme", "other", 0, ["request header x-tenant"]),
        ("gold", "lead", 0, ["response header x-tier"]),
        ("rewrite: /second/", "rewrite: /third/", 0, ["target"]),
        ("127.0.0.0/24", "10.0.0.0/24", 0, ["answer"]),
        ("127.0.0.0/24", "10.0.0.0/24", 3, ["answer"]),
        ("acme", "other", 3, []),
        ("routes:", "routs:", 3, ["start"]),
    ],
)
def test_a_wrong_import_is_noticed(rig, monkeypatch, right, wrong, status, aspects):
    spoil_import(monkeypatch, right, wrong, status)
    result = runner.run(rig, *small_case(rig))
    assert [finding.difference.aspect for finding in result.findings] == aspects


def test_a_failure_is_shrunk_and_says_how_to_repeat_it(rig, monkeypatch):
    spoil_import(monkeypatch, "acme", "other")
    case, requests = small_case(rig)
    result = runner.run(rig, case, requests)
    text = describe(7, shrink(rig, Failure(case, result.imported, result.findings[0])))
    for part in ("Seed 7", "GET /api/x HTTP/1.1", "proxy_set_header X-Tenant acme;", "routes:"):
        assert part in text
    assert "/admin/" not in text
    assert "add_header" not in text
