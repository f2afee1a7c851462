"""A template is imported with no variable set. Whatever the values are later, berthgate does what nginx does."""

import socket
import subprocess

import pytest
import yaml
from nginx_rig import Request

pytest_plugins = ["nginx_fixtures"]

PASS = "proxy_pass http://127.0.0.1:3001;"
OTHER = "proxy_pass http://127.0.0.1:3002;"
TARGETS = ["/", "/x", "/admin", "/admin/x", "/admin/open/x", "/adminx", "/app", "/app?a=1", "/app/", "/app/x.png"]
TARGETS += ["/appx", "/api", "/api/x", "/api/old/x", "/api/old/new/x", "/a.b/x", "/axb/x"]


def check(bench, env):
    command = [bench.berthgate, "check", "-c", bench.home / "berthgate.yaml"]
    return subprocess.run(command, env={**bench.clean_env, **env}, capture_output=True, text=True)


@pytest.mark.parametrize("root", ["/", "/app", "/app/", "/admin/open/", "/api", "/api/old/new/", "/a.b/"])
def test_the_longest_prefix_is_found_at_load(bench, root):
    file = bench.write(
        "location ${APP_ROOT} { proxy_pass http://127.0.0.1:3003/v1/; } location /admin { deny all; }"
        rf"location /api/ {{ rewrite ^/api/old/(.*) /$1 break; {OTHER} }} location ~ \.png$ {{ return 204; }}"
    )
    trial = bench.run(file, TARGETS, {"APP_ROOT": root})
    trial.assert_alike()
    assert trial.statuses[TARGETS.index("/admin")] == 403


@pytest.mark.parametrize("root", ["/", "/static/private/"])
def test_a_guarded_prefix_whose_place_cannot_be_settled_is_closed(bench, root):
    file = bench.write(
        f"location ${{ROOT}} {{ allow 192.0.2.1; deny all; {PASS} }} location ^~ /static/ {{ {OTHER} }}"
        r"location ~ \.php$ { return 410; }"
    )
    trial = bench.run(file, [f"{root}x"], {"ROOT": root})
    trial.assert_alike(3)
    assert trial.statuses == [403]


def test_a_regex_with_a_variable_keeps_its_place_behind_a_prefix(bench):
    file = bench.write(f"location ~ ^${{OPEN}} {{ {PASS} }} location ^~ /a/ {{ deny all; }}")
    trial = bench.run(file, ["/a/x", "/ab"], {"OPEN": "/a"})
    trial.assert_alike()
    assert trial.statuses == [403, 200]


def test_a_variable_in_place_of_directives_does_not_swallow_the_next_one(bench):
    file = bench.write(f"${{EXTRA_CONFIG}}\nlocation /admin {{ deny all; }} location / {{ {PASS} }}")
    trial = bench.run(file, ["/admin", "/"], {"EXTRA_CONFIG": ""})
    trial.assert_alike(3)
    assert trial.statuses == [403, 200]
    assert check(bench, {}).returncode == 0
    refused = check(bench, {"EXTRA_CONFIG": "auth_basic hunter2;"})
    assert refused.returncode == 1
    assert "EXTRA_CONFIG" in refused.stderr
    assert "hunter2" not in refused.stderr


@pytest.mark.parametrize(
    ("url", "value", "target"),
    [
        ("${URL}", "http://127.0.0.1:3001", "/api/users?a=1"),
        ("${URL}", "http://127.0.0.1:3001/", "/users?a=1"),
        ("${URL}", "http://127.0.0.1:3001/v1", "/v1users?a=1"),
        ("http://${URL}", "127.0.0.1:3001/v1/", "/v1/users?a=1"),
        ("${URL}/v2/", "http://127.0.0.1:3001/base", "/base/v2/users?a=1"),
        ("${URL}$request_uri", "http://127.0.0.1:3001/base", "/base/api/users?a=1"),
        ("$backend", "http://127.0.0.1:3001", "/api/users?a=1"),
        ("$backend", "http://127.0.0.1:3001/fixed", "/fixed"),
    ],
)
def test_whether_a_url_has_a_path_is_settled_at_load(bench, url, value, target):
    file = bench.write(f"set $backend ${{URL}}; location /api/ {{ proxy_pass {url}; }} location / {{ {OTHER} }}")
    places = [bench.live(f"http://127.0.0.1:3001{path}") for path in ("/x", "/v1/x", "/base/v2/x")]
    redirects = [Request("/api/", headers={"Want-Headers": f'{{"Location": "{it}"}}'}) for it in places]
    trial = bench.run(file, ["/api/users?a=1", "/api//a%2Fb", "/api", "/x", *redirects], {"URL": value})
    trial.assert_alike()
    assert trial.seen(":target")[0] == target


def test_a_port_that_brings_a_path_is_refused_at_load(bench):
    assert bench.convert(bench.write("location /a/ { proxy_pass http://app:${PORT}; }")).returncode == 0
    assert check(bench, {"PORT": "80"}).returncode == 0
    assert "PORT holds a path" in check(bench, {"PORT": "80/"}).stderr


def test_a_scheme_in_a_variable_is_verified_no_more_than_in_nginx(bench):
    upstreams = yaml.safe_load(bench.convert(bench.write("location / { proxy_pass ${URL}; }")).stdout)["upstreams"]
    assert [upstream["tls"] for upstream in upstreams.values()] == [{"verify": False}]


@pytest.mark.parametrize(
    ("limit", "value", "statuses"),
    [
        ("${MAX}", "1k", [200, 413]),
        ("${MAX}", "0", [200, 200]),
        ("${MAX}k", "1", [200, 413]),
        ("${MAX}m", "0", [200] * 2),
    ],
)
def test_sizes_and_times_are_read_in_nginxs_units(bench, limit, value, statuses):
    file = bench.write(f"client_max_body_size {limit}; proxy_read_timeout ${{WAIT}}; location / {{ {PASS} }}")
    requests = [Request("/", "POST", body=b"x" * size) for size in (1024, 1025)]
    trial = bench.run(file, requests, {"MAX": value, "WAIT": "120"})
    trial.assert_alike()
    assert trial.statuses == statuses


def test_a_time_without_a_unit_is_in_seconds(bench):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        file = bench.write(f"proxy_read_timeout ${{WAIT}}; location / {{ proxy_pass {url}; }}")
        trial = bench.run(file, ["/"], {"WAIT": "1"})
    trial.assert_alike()
    assert trial.statuses == [504]


def test_an_escaped_dollar_gives_nginxs_variable(bench):
    headers = "proxy_set_header X-Real-IP ${DOLLAR}remote_addr; proxy_set_header Host ${DOLLAR}{host};"
    trial = bench.run(bench.write(f"{headers} location / {{ {PASS} }}"), ["/"], {"DOLLAR": "$"})
    trial.assert_alike()
    assert trial.seen("x-real-ip") == ["127.0.0.1"]


@pytest.mark.parametrize(
    ("inside", "is_closed"),
    [
        ("return ${STATUS};", True),
        ("return ${STATUS} text;", True),
        ("rewrite ^ ${TO};", True),
        ("if ($host = ${NAME}) { return 403; }", True),
        ("if ($scheme != ${SCHEME}) { return 403; }", True),
        ("allow ${OFFICE}; deny 10.0.0.0/8;", False),
        ("gzip ${GZIP};", False),
        ("satisfy ${HOW};", False),
        ("proxy_redirect ${REDIRECT};", False),
        ("proxy_request_buffering ${BUFFERING};", False),
        ("proxy_set_header X-A ${ESC}host;", False),
    ],
)
def test_a_choice_that_a_variable_hides_is_reported(bench, inside, is_closed):
    imported = bench.convert(bench.write(f"location / {{ {inside} {PASS} }}"))
    assert imported.returncode == 3
    assert ("upstream" not in yaml.safe_load(imported.stdout)["routes"][-1]) == is_closed


def test_a_variable_that_may_name_an_upstream_block_is_reported(bench):
    file = bench.write("location / { proxy_pass http://${COLOUR}; }", "upstream blue { server 127.0.0.1:3001; }")
    assert bench.convert(file).returncode == 3
