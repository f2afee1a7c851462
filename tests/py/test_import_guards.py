"""Whatever refused or limited a request in nginx still does so after the import."""

import socket
import ssl

import pytest
from nginx_rig import Request, ask

pytest_plugins = ["nginx_fixtures"]

PASS = "proxy_pass http://127.0.0.1:3001;"
REST = f"location / {{ {PASS} }}"
ZONE = "limit_req_zone $binary_remote_addr zone=z:1m rate=1r/m; limit_req_status 429;"
# nginx reads each of these as /admin/x.
SPELLINGS = ["/admin/x", "/admin%2Fx", "/admin%2fx", "/%61dmin/x", "//admin//x", "/a/../admin/x", "/%2Fadmin/x"]
# Only some backends do.
LOOKALIKES = ["/ADMIN/x", "/admin;a/x", "/admin%5Cx"]


@pytest.mark.parametrize(
    ("rule", "status", "refusal"),
    [
        ("deny all;", 0, 403),
        ("allow 192.0.2.1; deny all;", 0, 403),
        ("return 404;", 0, 404),
        ('if ($http_x_api_key != "secret") { return 401; }', 0, 401),
        ("if ($request_method = POST) { return 403; }", 0, 403),
        ("if ($request_method !~ ^(GET|HEAD)$) { return 405; }", 0, 405),
        ("limit_except GET { deny all; }", 0, 403),
        ("client_max_body_size 1;", 0, 413),
        ("limit_req zone=z;", 0, 429),
        ("internal;", 3, 404),
        ("auth_request /closed;", 3, 403),
    ],
)
def test_a_guard_holds_for_every_spelling(bench, rule, status, refusal):
    file = bench.write(f"location /admin/ {{ {rule} {PASS} }} location = /closed {{ return 403; }} {REST}", ZONE)
    targets = ["/admin/first", "/open", *SPELLINGS, *LOOKALIKES]
    trial = bench.run(file, [Request(target, "POST", body=b"ab") for target in targets])
    assert trial.status == status, trial.notes
    assert trial.statuses[1:] == [200] + [refusal] * len(SPELLINGS + LOOKALIKES)
    assert trial.ours[: -len(LOOKALIKES)] == trial.theirs[: -len(LOOKALIKES)]


@pytest.mark.parametrize(
    ("location", "target"),
    [
        ("= /v1/users:purge", "/v1/users%3Apurge"),
        ('"/a b/"', "/a%20b/x"),
        ("/100%/", "/100%25/x"),
        (r"~ ^/file/.\.txt$", "/file/%20.txt"),
        (r"~ \s", "/a%09b"),
        ('~ "[#?]"', "/a%3Fb"),
        ("~ ^/é", "/%c3%a9"),
    ],
)
def test_a_location_takes_the_escapes_of_its_characters(bench, location, target):
    trial = bench.run(bench.write(f"location {location} {{ deny all; }} {REST}"), [target, "/file/ab.txt"])
    trial.assert_alike()
    assert trial.statuses == [403, 200]


def test_parameters_and_cookies_are_found_in_any_letter_case(bench):
    rules = "if ($arg_debug = 1) { return 403; } if ($cookie_Role = guest) { return 403; }"
    refused = ["/?debug=1", "/?DEBUG=1", "/?a=b&Debug=1&debug=0", Request("/", headers={"Cookie": "a=b; rOLE=guest"})]
    passed = ["/?debug=0", "/?xdebug=1", Request("/", headers={"Cookie": "role=GUEST"})]
    trial = bench.run(bench.write(f"location / {{ {rules} {PASS} }}"), refused + passed)
    trial.assert_alike()
    assert trial.statuses == [403] * len(refused) + [200] * len(passed)


@pytest.mark.parametrize(
    ("rule", "statuses"),
    [
        ("if ($request_method !~ ^(GET|POST)$) { return 405; }", [200, 405, 200, 405, 405]),
        ("if ($request_method = GET) { return 403; }", [403, 200, 200, 200, 405]),
        ("limit_except GET { deny all; } return 204;", [204, 204, 403, 403, 405]),
        ("limit_except GET { allow all; } if ($arg_a = 1) { return 410; }", [410, 410, 200, 200, 405]),
        ("deny 127.0.0.1; if ($request_method != POST) { return 405; }", [405, 405, 403, 405, 405]),
    ],
)
def test_methods_are_told_apart_as_in_nginx(bench, rule, statuses):
    requests = [Request("/?a=1", method) for method in ("GET", "HEAD", "POST", "PATCH", "TRACE")]
    trial = bench.run(bench.write(f"location / {{ {rule} {PASS} }}"), requests)
    trial.assert_alike()
    assert trial.statuses == statuses


def test_the_fallback_of_try_files_keeps_the_limits_of_the_first_location(bench):
    file = bench.write(
        "location /login { limit_req zone=z burst=1 nodelay; client_max_body_size 2m; try_files $uri @app; }"
        f"location @app {{ {PASS} }} location / {{ try_files $uri @app; }}",
        ZONE,
    )
    trial = bench.run(file, [Request("/login", "POST", body=b"x" * 1_500_000), "/login", "/login", "/other"])
    trial.assert_alike(3)
    assert trial.statuses == [200, 200, 429, 200]


def test_a_body_must_fit_each_location_that_it_passes(bench):
    file = bench.write(
        "location /a/ { client_max_body_size 4; rewrite ^/a/(.*) /b/$1 last; }"
        f"location /b/ {{ client_max_body_size 8; {PASS} }} location /c/ {{ client_max_body_size 4; return 204; }}"
    )
    trial = bench.run(file, [Request(target, "POST", body=b"123456") for target in ("/a/x", "/b/x", "/c/x")])
    trial.assert_alike()
    assert trial.statuses == [413, 200, 413]


def test_the_default_server_does_not_take_what_a_lost_server_refused(bench):
    default = f"server {{ listen 127.0.0.1:8080; server_name www.example.com; {REST} }}"
    file = bench.write(r"server_name ~^admin\d\.test$; deny all;", default)
    trial = bench.run(file, [Request("/", host="admin1.test"), "/"])
    trial.assert_alike(3)
    assert trial.statuses == [403, 200]


def test_a_prefix_that_a_regex_hides_does_not_guard_its_directory(bench):
    file = bench.write(f"location /api/v1/ {{ return 403; }} location ~ ^/api/v[0-9]+/ {{ {PASS} }} {REST}")
    trial = bench.run(file, ["/api/v1", "/api/v1/", "/api/v1/x"])
    trial.assert_alike()
    assert trial.statuses == [200, 200, 200]


def test_an_internal_location_hides_its_path_without_the_slash_too(bench):
    file = bench.write(f"location /api/ {{ internal; {PASS} }} location / {{ proxy_pass http://127.0.0.1:3002/v2; }}")
    trial = bench.run(file, ["/api", "/api/x", "/apis"])
    trial.assert_alike(3)
    assert trial.statuses == [404, 404, 200]


def test_a_nested_location_that_nginx_never_finds_opens_nothing(bench):
    nested = f"location = /admin/x {{ {PASS} }} location /admin/y/ {{ {PASS} }}"
    file = bench.write(f"location /admin/ {{ deny all; }} location /adm {{ {nested} {PASS} }}")
    trial = bench.run(file, ["/admin/x", "/admin/y", "/admin/y/", "/admx"])
    trial.assert_alike()
    assert trial.statuses == [403, 403, 403, 200]


def test_a_zone_that_several_routes_share_is_reported(bench):
    imported = bench.convert(bench.write(f"limit_req zone=z; location /a/ {{ {PASS} }} {REST}", ZONE))
    assert imported.returncode == 3
    assert "routes use this zone" in imported.stderr


def test_one_servers_proxy_is_not_believed_by_another(bench):
    rules = f"real_ip_header X-Forwarded-For; location / {{ allow 192.0.2.1; deny all; {PASS} }}"
    other = f"server {{ listen 127.0.0.1:8080; server_name a.test; set_real_ip_from 127.0.0.2; {rules} }}"
    file = bench.write(f"server_name b.test; set_real_ip_from 127.0.0.3; {rules}", other)
    trial = bench.run(file, [Request("/", host="b.test", headers={"X-Forwarded-For": "192.0.2.1"}, source="127.0.0.2")])
    trial.assert_alike(3)
    assert trial.statuses == [403]
    assert "trust different proxies" in trial.notes


def test_a_server_that_ignores_addresses_does_not_get_in_the_way(bench):
    rules = f"real_ip_header X-Forwarded-For; location / {{ allow 192.0.2.1; deny all; {PASS} }}"
    other = "server { listen 127.0.0.1:8080; return 421; }"
    file = bench.write(f"server_name b.test; set_real_ip_from 127.0.0.3; {rules}", other)
    forwarded = {"X-Forwarded-For": "192.0.2.1"}
    trial = bench.run(file, [Request("/", host="b.test", headers=forwarded, source=f"127.0.0.{it}") for it in (2, 3)])
    trial.assert_alike()
    assert trial.statuses == [403, 200]


@pytest.mark.parametrize(("recursion", "status"), [("", 403), ("real_ip_recursive on;", 200)])
def test_a_client_among_the_proxies_picks_its_address_only_where_nginx_let_it(bench, recursion, status):
    real_ip = f"set_real_ip_from 127.0.0.0/8; real_ip_header X-Forwarded-For; {recursion}"
    file = bench.write(f"{real_ip} location / {{ allow 192.0.2.1; deny all; {PASS} }}")
    trial = bench.run(file, [Request("/", headers={"X-Forwarded-For": "192.0.2.1, 127.0.0.9"})])
    trial.assert_alike()
    assert trial.statuses == [status]


@pytest.mark.parametrize(("real_ip", "status"), [("set_real_ip_from 127.0.0.1;", 0), ("", 3)])
def test_a_proxy_header_counts_only_where_nginx_believed_it(bench, real_ip, status):
    rules = f"{real_ip} real_ip_header proxy_protocol; location / {{ allow 192.0.2.1; deny all; {PASS} }}"
    header = "PROXY TCP4 192.0.2.1 192.0.2.9 1000 80\r\n"
    trial = bench.run(bench.write(rules, listen="proxy_protocol"), [Request("/", proxy_header=header)])
    trial.assert_alike(status)
    assert trial.statuses == [200 if real_ip else 403]
    if real_ip:
        with bench.our_proxy({}) as address, pytest.raises(ConnectionError):
            ask(address, Request("/", proxy_header=header, source="127.0.0.2"))


@pytest.mark.parametrize(("setting", "value"), [("", None), ("underscores_in_headers on;", "root")])
def test_headers_with_underscores_are_dropped_unless_nginx_kept_them(bench, setting, value):
    trial = bench.run(bench.write(f"{setting} {REST}"), [Request("/", headers={"X_Auth_User": "root"})])
    trial.assert_alike()
    assert trial.seen("x_auth_user") == [value]


def test_a_refusal_that_a_header_with_underscores_would_miss_is_closed(bench):
    file = bench.write(f"underscores_in_headers on; location / {{ if ($http_x_debug = 1) {{ return 403; }} {PASS} }}")
    trial = bench.run(file, [Request("/", headers={"X_Debug": "1"})])
    trial.assert_alike(3)
    assert trial.statuses == [403]


def test_a_header_that_nginx_set_is_overwritten_even_behind_a_trusted_peer(bench):
    file = bench.write(
        "set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For; proxy_set_header X-Forwarded-Host $host;"
        f"proxy_set_header X-Forwarded-Proto $scheme; proxy_set_header X-Request-Id $request_id; {REST}"
    )
    forged = {"X-Forwarded-Host": "evil.test", "X-Forwarded-Proto": "https", "X-Request-Id": "mine"}
    trial = bench.run(file, [Request("/", headers=forged)])
    for outcome in trial.theirs + trial.ours:
        assert len(outcome["seen"].pop("x-request-id")) == 32
    trial.assert_alike()
    assert trial.seen("x-forwarded-host") + trial.seen("x-forwarded-proto") == ["www.example.com", "http"]


def speaks(address: str, version: ssl.TLSVersion) -> bool:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.minimum_version = context.maximum_version = version
    host, port = address.split(":")
    try:
        with socket.create_connection((host, port), timeout=10) as plain, context.wrap_socket(plain):
            return True
    except (ssl.SSLError, ConnectionError):
        return False


@pytest.mark.parametrize(("protocols", "spoken"), [("TLSv1.3", [False, True]), ("TLSv1.2 TLSv1.3", [True, True])])
def test_the_oldest_version_of_tls_is_carried_over(bench, ssl_directives, protocols, spoken):
    file = bench.write(f"{ssl_directives} ssl_protocols {protocols}; {REST}", listen="ssl")
    assert bench.convert(file).returncode == 0
    for proxy in (bench.their_proxy(file, {}), bench.our_proxy({})):
        with proxy as address:
            assert [speaks(address, it) for it in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3)] == spoken
