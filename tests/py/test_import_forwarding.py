"""After the import, backends and clients see the headers, targets and bodies that they saw with nginx."""

import json

import pytest
from nginx_rig import Request, ask

pytest_plugins = ["nginx_fixtures"]

PASS = "proxy_pass http://127.0.0.1:3001;"
REST = f"location / {{ {PASS} }}"
FROM_ALB = {
    "X-Forwarded-For": "192.0.2.1, 198.51.100.1",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Port": "443",
    "X-Amzn-Trace-Id": "Root=1-0",
    "X-Amzn-Oidc-Identity": "ann",
    "Forwarded": "for=192.0.2.1",
}
APPEND = "proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;"


def wanting(target, status=200, **headers):
    return Request(target, headers={"Want-Status": str(status), "Want-Headers": json.dumps(headers)})


@pytest.mark.parametrize(
    ("settings", "chain", "scheme"),
    [
        ("", "192.0.2.1, 198.51.100.1", "https"),
        (APPEND, "192.0.2.1, 198.51.100.1, 127.0.0.1", "https"),
        ("proxy_set_header X-Forwarded-Proto $http_x_forwarded_proto;", "192.0.2.1, 198.51.100.1", "https"),
        ("proxy_set_header X-Forwarded-For $remote_addr; proxy_set_header X-Forwarded-Proto '';", "127.0.0.1", None),
        (
            f"set_real_ip_from 127.0.0.1; real_ip_header X-Forwarded-For; {APPEND}",
            "192.0.2.1, 198.51.100.1, 198.51.100.1",
            "https",
        ),
    ],
)
def test_a_load_balancers_headers_reach_the_backend_as_they_did(bench, settings, chain, scheme):
    trial = bench.run(bench.write(f"{settings} {REST}"), [Request("/", headers=FROM_ALB), "/"])
    trial.assert_alike()
    assert (trial.seen("x-forwarded-for")[0], trial.seen("x-forwarded-proto")[0]) == (chain, scheme)


@pytest.mark.parametrize("host", ["$host", "$http_host", "$host:$server_port", "$host:443", "app.test", "$proxy_host"])
def test_each_variable_has_nginxs_value(bench, host):
    values = "$http_host $server_port $request_uri $uri $args $arg_a $cookie_b $http_x_c $https $server_name"
    headers = "".join(f"proxy_set_header X-{at} {value};" for at, value in enumerate([*values.split(), "$proxy_host"]))
    file = bench.write(
        f"server_name .EXAMPLE.com; proxy_set_header Host {host}; {headers} {REST}"
        f"location /old/ {{ rewrite ^/old/(.*) /$1? break; {PASS} }}"
    )
    full = Request("//x%2Fy?A=%20", host="WWW.example.com:81", headers={"Cookie": "B=1", "X-C": "2", "X-5": "forged"})
    bench.run(file, [full, "/", "/old/x?a=1"]).assert_alike()


def test_a_lone_file_gets_the_usual_proxy_params(bench):
    file = bench.write(f"location / {{ include proxy_params; {PASS} }}")
    assert bench.convert(file).returncode == 0
    with bench.our_proxy({}) as address:
        seen = ask(address, Request("/", headers=FROM_ALB))["seen"]
    assert [seen[name] for name in ("host", "x-real-ip", "x-forwarded-for", "x-forwarded-proto")] == [
        "www.example.com",
        "127.0.0.1",
        "192.0.2.1, 198.51.100.1, 127.0.0.1",
        "http",
    ]


@pytest.mark.parametrize("computed", ["", "location /b/ { set $b b.test; proxy_pass http://$b:3002; }"])
def test_only_a_name_in_a_variable_is_asked_of_the_resolver(bench, computed):
    file = bench.write(f"resolver 127.0.0.1:5353; {computed} location / {{ proxy_pass http://localhost:3001; }}")
    trial = bench.run(file, ["/", "/b/"])
    trial.assert_alike()
    assert trial.statuses == [200, 200]
    assert ("system_resolver" in trial.config, "resolvers:" in trial.config) == (bool(computed), bool(computed))


@pytest.mark.parametrize(
    ("inside", "landing"),
    [
        ("proxy_pass http://127.0.0.1:3001/v1/;", "http://www.example.com/api/x"),
        (PASS, "http://www.example.com/v1/x"),
        (f"{PASS} proxy_set_header Host $host;", "http://www.example.com/v1/x"),
        ("proxy_pass http://app/v1/;", "http://127.0.0.1:3001/v1/x"),
        (f"{PASS} proxy_redirect off;", "http://127.0.0.1:3001/v1/x"),
        (f"{PASS} proxy_redirect http:// https://;", "https://127.0.0.1:3001/v1/x"),
        (f"{PASS} proxy_redirect /v1/ $scheme://$host/a/; proxy_redirect default;", "http://www.example.com/v1/x"),
        ("proxy_pass http://127.0.0.1:3001$request_uri;", "http://127.0.0.1:3001/v1/x"),
        (f"{PASS} location /api/in {{ proxy_pass http://app; }}", "http://www.example.com/v1/x"),
    ],
)
def test_a_backends_redirects_are_turned_back_as_in_nginx(bench, inside, landing):
    file = bench.write(f"location /api/ {{ {inside} }}", "upstream app { server 127.0.0.1:3001; }")
    places = [bench.live("http://127.0.0.1:3001/v1/x"), "http://app/v1/x", "/v1/x", "http://other.test/v1/x"]
    trial = bench.run(file, [wanting("/api/in", 302, Location=place) for place in places])
    trial.assert_alike()
    assert trial.ours[0]["headers"]["location"] == bench.live(landing)


def test_added_headers_join_the_backends_and_keep_to_their_statuses(bench):
    file = bench.write(
        "add_header Vary Origin; add_header Set-Cookie a=1; add_header Set-Cookie b=2; add_header ETag '';"
        f"add_header X-Always 1 always; add_header X-Origin $http_origin always; {REST} location /a/ {{ {PASS} }}"
        "location /closed/ { deny all; } location /gone/ { return 410; } location = /ok { return 200 ok; }"
    )
    own = {"Vary": "Cookie", "Set-Cookie": "c=3", "ETag": '"1"'}
    requests = [wanting("/", status, **own) for status in (200, 202, 302, 404, 500)]
    trial = bench.run(file, [*requests, "/a", "/closed/", "/gone/", Request("/ok", headers={"Origin": "http://a"})])
    trial.assert_alike()
    assert [it["headers"].get("vary") for it in trial.ours[:4]] == ["Cookie, Origin", "Cookie"] * 2


@pytest.mark.parametrize("setting", ["", "proxy_pass_header Server; proxy_hide_header X-Powered-By;"])
def test_what_nginx_hides_of_a_response_stays_hidden(bench, setting):
    own = {"X-Accel-Buffering": "no", "X-Accel-Expires": "0", "X-Powered-By": "PHP"}
    trial = bench.run(bench.write(f"{setting} {REST}"), [wanting("/", **own)])
    trial.assert_alike()
    assert sorted(trial.ours[0]["headers"]) == ["content-type", "server" if setting else "x-powered-by"]


@pytest.mark.parametrize(("setting", "length"), [("", "4"), ("proxy_request_buffering off;", None)])
def test_a_chunked_upload_gets_a_length_unless_buffering_is_off(bench, setting, length):
    file = bench.write(f"proxy_http_version 1.1; {setting} {REST}")
    trial = bench.run(file, [Request("/", "POST", body=[b"ab", b"cd"])])
    assert (trial.status, trial.seen("content-length"), trial.seen(":size")) == (0, [length], [4])
    if length:
        # Without buffering, nginx too sends a length if the whole body came with the head.
        trial.assert_alike()


@pytest.mark.parametrize(
    "inside",
    [
        "proxy_pass http://127.0.0.1:3001/a/;",
        "proxy_pass http://127.0.0.1:3001/b/;",
        "proxy_pass http://127.0.0.1:3001/fixed$is_args$args;",
        "set $to /fixed; proxy_pass http://127.0.0.1:3001$to;",
        "proxy_pass http://127.0.0.1:3001/b$request_uri;",
        f"rewrite ^/a/(.*) /b/$1? break; {PASS}",
        f"rewrite ^/a/(.*) /100%/$1?c=3 break; {PASS}",
        "rewrite ^/a/(.*) /b/$1; set $x 1; break; proxy_pass http://127.0.0.1:3001/c/;",
        "location ~ ^/a/(x) { rewrite ^/b /c break; proxy_pass http://127.0.0.1:3001/d$1; }",
        f"rewrite ^/(.*)$ /search?q=$1 break; {PASS}",
        f"rewrite ^/(.*)$ /v$1 break; {PASS}",
        "try_files /dev/null @app; } location @app { proxy_pass http://127.0.0.1:3001;",
        "return 301 https://$host$request_uri;",
        "rewrite ^ /b?c=3 redirect;",
    ],
)
def test_targets_are_built_as_in_nginx(bench, inside):
    trial = bench.run(bench.write(f"location /a/ {{ {inside} }}"), ["/a/x", "/a/x?q=%2F", "/a//x%2Fy%41", "/a/x%20y"])
    trial.assert_alike()


def test_only_the_last_if_that_holds_has_the_say(bench):
    file = bench.write(
        "location / { add_header X-A 1; try_files /dev/null @app; if ($arg_b = 1) { set $b 1; } }"
        f"location /p/ {{ add_header X-A 1; if ($arg_a = 1) {{ add_header X-B 1; }} if ($arg_b = 1) {{ }} {PASS} }}"
        f"location @app {{ {PASS} }}"
    )
    trial = bench.run(file, [f"{path}?a={a}&b={b}" for path in ("/x", "/p/") for a in (0, 1) for b in (0, 1)])
    trial.assert_alike()
    assert trial.statuses[:4] == [200, 404, 200, 404]


def test_a_servers_refusal_has_the_servers_headers(bench):
    refusal = "add_header X-A 1 always; if ($request_method != POST) { return 405; }"
    trial = bench.run(bench.write(f"{refusal} location / {{ add_header X-B 1 always; {PASS} }}"), ["/"])
    trial.assert_alike()
    assert trial.ours[0]["headers"] == {"x-a": "1"}


def test_a_text_has_the_type_that_nginx_gave_it(bench):
    paths = ["/a", "/a.html", "/a.json"]
    texts = "".join(f"location = {path} {{ return 200 ok; }}" for path in paths)
    typed = "location = /b.json { types { application/json json; } return 200 ok; }"
    other = "location = /c { default_type application/octet-stream; return 200 ok; }"
    empty = "location = /d { add_header Content-Type text/css; return 204; }"
    trial = bench.run(bench.write(texts + typed + other + empty), [*paths, "/b.json", "/c", "/d"])
    trial.assert_alike()
    assert trial.ours[1]["headers"] == {"content-type": "text/html"}
