"""What `berthgate import nginx` prints, and how it exits."""

import re
import subprocess
from dataclasses import dataclass

import pytest
import yaml
from nginx_rig import SAMPLES

PASS = "proxy_pass http://127.0.0.1:3001;"
UPGRADE = "return 301 https://$host$request_uri;"
LOGIN = "auth_basic Staff; auth_basic_user_file users;"
SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "tabs": lambda text: re.sub(r"(?m)^ +", "\t", text).replace(";\n", " \t;  \n\n").encode(),
    "one line": lambda text: re.sub(r"\s*\n\s*", " ", re.sub(r"(?m)^#.*", "", text)).replace(") {", "){").encode(),
}


@dataclass
class Result:
    status: int
    text: str
    notes: str

    @property
    def config(self):
        return yaml.safe_load(self.text)

    def route(self, path):
        return next(route for route in self.config["routes"] if path in (route.get("path"), route.get("path_regex")))


@pytest.fixture
def run(berthgate, clean_env):
    def run(file):
        done = subprocess.run(
            [berthgate, "import", "nginx", file], env=clean_env, capture_output=True, text=True, timeout=60
        )
        return Result(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def convert(run, berthgate, clean_env, tmp_path):
    """Imports the inside of a server block, which starts on line 2, and has `check` load the result."""

    (tmp_path / "users").write_text("")

    def convert(inside, before=""):
        (tmp_path / "site.conf").write_text(f"{before} server {{\n{inside}\n}}\n")
        result = run(tmp_path / "site.conf")
        if result.status != 1:
            (tmp_path / "out.yaml").write_text(result.text)
            subprocess.run([berthgate, "check", "-c", tmp_path / "out.yaml"], env=clean_env, check=True)
        return result

    return convert


def test_a_variable_under_a_resolver_is_one_route_with_a_dns_upstream(run):
    result = run(SAMPLES / "service-discovery.conf")
    assert result.status == 0
    assert result.config["upstreams"] == {"web.services.test": {"dns": "web.services.test", "port": 3001}}
    assert result.config["routes"] == [
        {"path": "/", "upstream": "web.services.test", "max_body": "1MiB", "methods": ["GET", "HEAD", "POST"]}
    ]


def test_tls_is_carried_with_its_redirecting_port(run):
    result = run(SAMPLES / "tls.conf")
    assert result.config["listeners"] == [
        {"address": "127.0.0.1:8080", "redirect_to_https": True},
        {"address": "127.0.0.1:8443", "tls": True},
    ]
    assert result.config["certificates"] == [{"cert_file": "/run/certs/www.pem", "key_file": "/run/certs/www.key"}]
    assert result.status == 0
    assert [route.get("upstream") for route in result.config["routes"]] == list(result.config["upstreams"])


@pytest.mark.parametrize(
    ("plain", "status", "is_kept"),
    [
        (UPGRADE, 0, True),
        ("return 308 https://$http_host$uri$is_args$args;", 0, True),
        ("return 301 https://$server_name$request_uri;", 0, True),
        ("return 301 https://a.test:443$request_uri;", 0, True),
        (f"location / {{ {UPGRADE} }}", 0, True),
        ("rewrite ^ https://$host$request_uri? permanent;", 0, True),
        ("rewrite ^/(.*)$ https://$host/$1 permanent;", 0, True),
        (f"if ($host = a.test) {{ {UPGRADE} }} return 404;", 0, True),
        (f"listen 443 ssl; if ($scheme != https) {{ {UPGRADE} }}", 0, True),
        ("return 302 https://$host$request_uri;", 3, True),
        ("return 301 https://b.test$request_uri;", 3, False),
        ("return 301 https://$host:8443$request_uri;", 3, False),
        ("return 301 https://$host$uri;", 3, False),
        ("server_name b.test; return 301 https://$server_name$request_uri;", 3, False),
        (f"location / {{ {UPGRADE} }} location /a/ {{ {PASS} }}", 3, False),
        (f"{UPGRADE} }} server {{ listen 80; return 204;", 3, False),
    ],
)
def test_a_port_that_only_redirects_to_https_is_kept(run, tmp_path, plain, status, is_kept):
    (tmp_path / "site.conf").write_text(
        "ssl_certificate a.pem; ssl_certificate_key a.key;"
        "set_real_ip_from 10.0.0.0/8; real_ip_header X-Forwarded-For;"
        f"server {{ listen 443 ssl; location / {{ {PASS} }} }} server {{ listen 80; server_name a.test; {plain} }}"
    )
    result = run(tmp_path / "site.conf")
    assert result.status == status, result.notes
    assert result.config["listeners"][1:] == [{"address": "0.0.0.0:80", "redirect_to_https": True}] * is_kept


@pytest.mark.parametrize("form", SAVED_AS)
def test_the_way_a_file_is_saved_does_not_matter(run, tmp_path, form):
    for sample in SAMPLES.rglob("*.conf"):
        copy = tmp_path / sample.relative_to(SAMPLES)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(SAVED_AS[form](sample.read_text()))
    for sample in [*SAMPLES.glob("*.conf"), *SAMPLES.glob("*/nginx.conf")]:
        original, copy = run(sample), run(tmp_path / sample.relative_to(SAMPLES))
        assert original.status != 1
        moved = original.text.replace(str(SAMPLES), str(tmp_path))
        assert (copy.status, copy.config) == (original.status, yaml.safe_load(moved)), copy.notes


@pytest.mark.parametrize(
    "rule",
    [
        "auth_basic Staff;",
        "auth_basic Staff; auth_basic_user_file users/$host;",
        f"{LOGIN} auth_request /verify;",
        "auth_request /verify;",
        "internal;",
        "access_by_lua_block { if ngx.var.x then ngx.exit(403) end }",
        "if ($http_user_agent ~* bot) { return 403; }",
        'if ($cookie_session = "") { return 302 /login; }',
        "allow office; deny all;",
        "add_header 'not a name' x;",
    ],
)
def test_a_rule_that_cannot_be_carried_over_closes_its_location(convert, rule):
    result = convert(f"location /a/ {{ {rule} {PASS} }}\nlocation / {{ {PASS} }}")
    assert result.status == 3
    assert "site.conf:2: " in result.notes
    assert result.route("/a/") == {"path": "/a/", "respond": {"status": 404 if rule == "internal;" else 403}}
    assert "upstream" in result.route("/")


def test_each_file_of_users_becomes_one_login(convert, tmp_path):
    (tmp_path / "more").write_text("")
    result = convert(
        f"location / {{ {PASS} }} location /a/ {{ auth_basic OFF; {PASS} }}"
        f"location /b/ {{ auth_basic_user_file {tmp_path}/more; {PASS} }}"
        "location /c/ { auth_basic_user_file unused; return 204; }",
        LOGIN,
    )
    assert result.status == 0
    files = {name: login["basic"]["users_file"] for name, login in result.config["auth"].items()}
    assert sorted(files.values()) == [str(tmp_path / "more"), str(tmp_path / "users")]
    for path, file in {"/": "users", "/a/": "users", "/b/": "more"}.items():
        assert files[result.route(path)["auth"]] == str(tmp_path / file)
    assert "auth" not in result.route("/c/")


@pytest.mark.parametrize(
    ("rules", "name", "expected"),
    [
        (f"{LOGIN} satisfy any; allow 10.0.0.0/8; deny all;", "satisfy", {"auth": "staff", "allow": ["10.0.0.0/8"]}),
        ("auth_basic $realm; auth_basic_user_file users;", "auth_basic", {"auth": "realm"}),
        (f"limit_except GET {{ {LOGIN} }}", "auth_basic", {"respond": {"status": 403}}),
    ],
)
def test_a_login_that_cannot_be_exact_is_stricter(convert, rules, name, expected):
    result = convert(f"location / {{ {rules} {PASS} }}")
    assert result.status == 3
    assert f"site.conf:2: {name}: " in result.notes
    assert expected.items() <= result.config["routes"][-1].items()


@pytest.mark.parametrize(("named", "forwards"), [("", True), ("auth_basic off;", False)])
def test_the_fallback_of_try_files_does_not_lose_a_login(convert, named, forwards):
    route = convert(f"{LOGIN} location / {{ try_files $uri @app; }} location @app {{ {named} {PASS} }}").route("/")
    assert (route["auth"], "upstream" in route) == ("staff", forwards)


def test_an_inherited_login_without_users_closes_all_but_the_locations_that_switch_it_off(convert):
    result = convert(f"auth_basic x; location / {{ {PASS} }} location /open/ {{ auth_basic off; {PASS} }}")
    assert result.route("/")["respond"] == {"status": 403}
    assert "upstream" in result.route("/open/")


def test_address_rules_close_when_the_address_came_from_another_header(convert):
    real_ip = "set_real_ip_from 127.0.0.1; real_ip_header CF-Connecting-IP;"
    result = convert(f"{real_ip} location / {{ allow 127.0.0.0/8; deny all; {PASS} }}")
    assert (result.status, result.route("/")["respond"]) == (3, {"status": 403})


def test_a_lookahead_closes_at_least_what_it_matched(convert):
    result = convert(rf"location ~ /\.(?!well-known) {{ deny all; }} location / {{ {PASS} }}")
    assert (result.status, result.route(r"/\.")["respond"]) == (3, {"status": 403})


def test_a_server_on_a_private_port_does_not_become_public(convert):
    result = convert(f"listen 80; location / {{ {PASS} }}", "server { listen 127.0.0.1:81; return 200 secret; }")
    assert result.status == 3
    assert "secret" not in result.text


@pytest.mark.parametrize(
    ("inside", "name", "status"),
    [
        (f"location / {{ sub_filter a b; {PASS} }}", "sub_filter", 3),
        (f"location / {{ add_header X-Time $msec; {PASS} }}", "add_header", 3),
        (f"location / {{ proxy_buffering off; {PASS} }}", "proxy_buffering", 0),
        ("location / { fastcgi_pass 127.0.0.1:9000; }", "fastcgi_pass", 3),
        ("location / { root /srv; }", "location", 3),
        ("location / { proxy_pass http://$host; }", "proxy_pass", 3),
        ("location / { proxy_pass http://unix:/run/app.sock; }", "proxy_pass", 3),
        (f"location / {{ try_files $uri @app; }} location @app {{ {PASS} }}", "try_files", 3),
        (f"location / {{ add_header A 1 always; try_files /dev/null @a; }} location @a {{ {PASS} }}", "try_files", 3),
        ("include extra/*.conf;", "include", 3),
    ],
)
def test_what_is_left_out_is_reported_with_its_line(convert, inside, name, status):
    result = convert(inside)
    assert result.status == status
    assert f"site.conf:2: {name}: " in result.notes


def test_a_header_that_cannot_be_set_cannot_be_forged_either(convert):
    result = convert(f"location / {{ proxy_set_header X-User $remote_user; {PASS} }}")
    assert result.route("/")["request_headers"] == {"remove": ["X-User"]}


def test_limits_and_timeouts_keep_their_meaning(run):
    route = next(route for route in run(SAMPLES / "limits.conf").config["routes"] if "rate_limit" in route)
    assert route["rate_limit"] == {"per_second": 0.0167, "burst": 3}
    assert route["timeouts"] == {"connect": "5s", "response": "90s", "idle": "90s"}


def test_tls_and_grpc_towards_backends(convert):
    result = convert(
        "location /a/ { proxy_pass https://a.test; proxy_ssl_verify on; } location /b/ { grpc_pass 127.0.0.1:50051; }"
    )
    assert result.config["upstreams"]["a.test"] == {"url": "https://a.test"}
    assert result.config["upstreams"]["backend-50051"]["protocol"] == "h2c"


def test_what_the_routes_share_is_said_once(convert):
    header = "proxy_set_header X-Real-IP $remote_addr;"
    result = convert(f"{header} location /a {{ client_max_body_size 0; {PASS} }} location / {{ {PASS} }}")
    assert result.config["defaults"]["request_headers"]["set"] == {"X-Real-IP": "{client_ip}"}
    assert "max_body" not in result.config["defaults"]
    assert result.config["routes"] == [
        {"path_regex": "^/a", "upstream": "backend-3001"},
        {"path": "/", "upstream": "backend-3001", "max_body": "1MiB"},
    ]


def test_notes_come_gravest_first_and_a_deliberate_difference_only_once(convert):
    result = convert("sendfile on;\nlocation /a { return 444; }\nlocation /b { return 444; }\ncharset utf-8;")
    notes = [note.split(": ")[1] for note in result.notes.splitlines()]
    assert notes == ["charset", "return", "sendfile"]


def test_the_default_servers_certificate_comes_first(run, tmp_path):
    server = "server {{ listen 443 ssl {0}; server_name {1}; ssl_certificate {1}.pem; ssl_certificate_key {1}.key; }}"
    (tmp_path / "site.conf").write_text(server.format("", "a") + server.format("default_server", "b"))
    assert [pair["cert_file"] for pair in run(tmp_path / "site.conf").config["certificates"]] == ["b.pem", "a.pem"]


def test_the_manuals_example_is_what_the_import_prints(run, tmp_path):
    manual = (SAMPLES.parents[1] / "docs/nginx.md").read_text()
    source, printed = (re.search(rf"```{kind}\n(.*?)```", manual, re.DOTALL)[1] for kind in ("nginx", "yaml"))
    (tmp_path / "site.conf").write_text(source)
    result = run(tmp_path / "site.conf")
    assert (result.status, result.config) == (0, yaml.safe_load(printed))


def test_the_admin_port_makes_way(convert):
    assert convert("listen 9090; return 204;").config["admin"] == {"address": "0.0.0.0:9091"}


def test_template_variables_stay_variables(convert):
    result = convert("listen ${PORT:-81}; location / { proxy_pass ${URL:-http://127.0.0.1:3001}/v1/; }")
    assert result.config["listeners"] == [{"address": "0.0.0.0:${PORT:-81}"}]
    assert [it["url"] for it in result.config["upstreams"].values()] == ["${URL|origin:-http://127.0.0.1:3001}"]


@pytest.mark.parametrize(
    ("inside", "message"),
    [
        ("location / { return 200 }", "site.conf:2: return: the directive does not end"),
        ("return 200 'a;", "site.conf:2: this quote is never closed"),
        ("location / {", "site.conf:1: server: this block is never closed"),
        ("server_name a\ndeny all;", "site.conf:2: server_name: wrong number of arguments"),
        ("root /srv\ndeny all;", "site.conf:2: root: `deny` is among its arguments"),
        ("charset utf-8\nlocation /a { deny all; }", "site.conf:2: charset: `location` is among its arguments"),
        ("include rules.conf;", "site.conf:2: include: there is no file"),
        ("include site.conf;", "the file includes itself"),
        ("location / {" * 40, "nest deeper than the limit"),
    ],
)
def test_a_faulty_file_is_refused(convert, inside, message):
    result = convert(inside)
    assert (result.status, result.text) == (1, "")
    assert message in result.notes


def test_includes_that_multiply_are_cut_short(convert, tmp_path):
    for level in range(12):
        (tmp_path / f"{level}.inc").write_text(f"include {level + 1}.inc;" * 9 if level < 11 else "")
    result = convert("include 0.inc;")
    assert result.status == 1
    assert "limit" in result.notes


def test_an_images_absolute_include_is_found_beside_the_file(convert, tmp_path):
    (tmp_path / "rules.inc").write_text("deny all;")
    result = convert(f"include /etc/nginx/rules.inc; location / {{ {PASS} }}")
    assert (result.status, result.route("/")["respond"]) == (0, {"status": 403})
