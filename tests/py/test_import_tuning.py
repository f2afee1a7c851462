"""A directive is left out without exit 3 only if nginx answers the same with and without it."""

import contextlib
import os
import pwd
import re
import signal
import ssl
import subprocess
import tempfile
from pathlib import Path

import pytest
from nginx_rig import Request, ask, nginx_binary, wait_for

pytest_plugins = ["nginx_fixtures"]

SOURCE = (Path(__file__).parents[2] / "src/import/nginx/tuning.rs").read_text()

# Each is a value other than nginx's default, by the block in which it stands.
UNNOTICED = {
    "main": f"""user {pwd.getpwuid(os.getuid()).pw_name}; pid other.pid; daemon on; master_process off; pcre_jit on;
        events {{ worker_connections 64; multi_accept on; }} env TZ; worker_processes 2; worker_rlimit_nofile 512;
        worker_priority 1; worker_cpu_affinity auto; worker_shutdown_timeout 1s; timer_resolution 100ms;""",
    "upstream": "zone app 64k; keepalive 4;",
    "http": """sendfile on; sendfile_max_chunk 1k; tcp_nopush on; tcp_nodelay off; aio threads;
        types_hash_max_size 2048;
        types_hash_bucket_size 128; server_names_hash_max_size 1024; server_names_hash_bucket_size 128;
        variables_hash_max_size 2048; variables_hash_bucket_size 128; map_hash_max_size 4096; map_hash_bucket_size 128;
        proxy_headers_hash_max_size 1024; proxy_headers_hash_bucket_size 128; client_body_temp_path a;
        proxy_temp_path b; fastcgi_temp_path c; uwsgi_temp_path d; scgi_temp_path e; client_body_buffer_size 1k;
        output_buffers 1 1k; proxy_buffers 4 8k; proxy_busy_buffers_size 16k; proxy_buffering off;
        proxy_max_temp_file_size 0; proxy_temp_file_write_size 64k; fastcgi_buffers 4 8k; fastcgi_buffer_size 8k;
        gzip_buffers 2 1k; ssl_buffer_size 4k; access_log access.log; error_log other.log info; log_format short $uri;
        log_not_found off; log_subrequest on; rewrite_log on; limit_req_log_level warn; limit_conn_log_level warn;
        keepalive_requests 1; keepalive_time 1s; keepalive_timeout 0; keepalive_disable safari;
        reset_timedout_connection on; lingering_close always; lingering_time 1s; lingering_timeout 1s;
        proxy_socket_keepalive on; grpc_socket_keepalive on; resolver_timeout 1s; http2_max_concurrent_streams 1;
        ssl_session_cache shared:tls:1m; ssl_session_timeout 1d; ssl_session_tickets off; proxy_ssl_session_reuse off;
        root .; index a.html; gzip_static on; open_file_cache max=10; open_file_cache_valid 1s;
        open_file_cache_min_uses 2; open_file_cache_errors on; proxy_cache_path cache keys_zone=c:1m;
        proxy_cache_key $host; proxy_cache_valid 1h; proxy_cache_bypass $arg_a; proxy_cache_lock on;
        proxy_cache_use_stale http_503; proxy_cache_revalidate on; proxy_cache_min_uses 2; proxy_cache_methods POST;
        proxy_cache_background_update on; proxy_no_cache $arg_a; limit_conn_zone $binary_remote_addr zone=n:1m;
        map $uri $m { default 1; } geo $g { default 1; } split_clients $uri $s { * 1; }""",
    "location": "alias .;",
}
OVERRULED = {
    "http": """gzip_types text/plain; gzip_min_length 10; gzip_comp_level 9; gzip_proxied any; gzip_vary on;
        gzip_http_version 1.0; gzip_disable msie6; ssl_ciphers HIGH:!aNULL; ssl_prefer_server_ciphers on;
        ssl_dhparam dh.pem; ssl_ecdh_curve prime256v1; ssl_stapling on; ssl_stapling_verify on;
        ssl_trusted_certificate ca.pem; proxy_http_version 1.1; chunked_transfer_encoding off;
        client_header_buffer_size 4k; large_client_header_buffers 4 32k; proxy_buffer_size 8k; grpc_buffer_size 8k;
        client_header_timeout 30; server_tokens off; absolute_redirect off; port_in_redirect off;
        limit_req_status 429;"""
}
DEFAULTS = {
    "http": """auth_request off; autoindex off; charset off; expires off; proxy_cache off; proxy_intercept_errors off;
        ssl_verify_client off; ssl_early_data off; server_name_in_redirect off; merge_slashes on;
        ignore_invalid_headers on; proxy_pass_request_headers on; proxy_pass_request_body on;
        proxy_next_upstream_tries 0; proxy_next_upstream_timeout 0;"""
}
LISTS = {"UNNOTICED": UNNOTICED, "OVERRULED": OVERRULED, "DEFAULTS": DEFAULTS}

TEXT = {"Want-Text": "100000", "Accept-Encoding": "gzip"}
REQUESTS = [
    Request("/app/x?a=1", headers={"X-Forwarded-For": "192.0.2.1", "X_Under": "1", "Cookie": "a=" + "b" * 2000}),
    Request("/app//x", headers=TEXT),
    Request("/app//x", headers={**TEXT, "Want-Headers": '{"Content-Type": "text/html"}'}),
    Request("/app/x", "HEAD"),
    Request("/app/x", headers={"Want-Status": "503"}),
    Request("/app/x", headers={"Want-Status": "302", "Want-Headers": '{"Location": "http://app/y"}'}),
    Request("/app/x", "POST", body=b"x" * 100_000),
    Request("/app/x", "POST", body=[b"ab", b"cd"]),
    *map(Request, ["/app", "/text", "/closed/x"]),
]


@pytest.fixture(autouse=True)
def shared_home(bench):
    """Under root, nginx's workers run as another user, who cannot enter pytest's directories."""
    with tempfile.TemporaryDirectory() as home:
        bench.home = Path(home)
        bench.home.chmod(0o755)
        yield


def directives(table):
    pattern = r"\w+ [^;{]*(?:;|\{[^}]*\})"
    return [(block, found) for block, text in table.items() for found in re.findall(pattern, text)]


def name_of(directive):
    return directive.split()[0]


def configuration(bench, ssl_directives, tls_port, block="", directive=""):
    """A file with the directive in its block, in place of the one that the file would have."""
    blocks = {
        "main": ["events {}", "pid nginx.pid;", "daemon off;"],
        "http": [f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")],
        "upstream": ["server 127.0.0.1:3001;"],
        "location": ["proxy_pass http://app/;"],
    }
    blocks["http"] += ["access_log off;", "gzip on;"]
    if block:
        blocks[block] = [it for it in blocks[block] if name_of(it) != name_of(directive)] + [directive]
    main, http, upstream, location = (" ".join(lines) for lines in blocks.values())
    file = bench.home / "nginx.conf"
    text = f"""{main} http {{ {http} upstream app {{ {upstream} }}
        server {{ listen 127.0.0.1:8080; listen 127.0.0.1:{tls_port} ssl; {ssl_directives}
            location /app/ {{ {location} }} location = /text {{ return 200 ok; }} location / {{ deny all; }}
        }} }}"""
    file.write_text(bench.live(text))
    return file


@contextlib.contextmanager
def running(file, port):
    """Runs the file as it is, also if it has nginx detach or start workers."""
    home, log = file.parent, file.parent / "error.log"
    with log.open("wb") as errors:
        command = [nginx_binary(), "-p", home, "-c", file, "-e", "stderr"]
        process = subprocess.Popen(command, stderr=errors, start_new_session=True)
    try:
        wait_for(f"127.0.0.1:{port}", "/text", log)
        yield
    finally:
        for pid_file in home.glob("*.pid"):
            os.killpg(int(pid_file.read_text()), signal.SIGKILL)
            pid_file.unlink()
        process.kill()
        process.wait()


def answers(bench, ssl_directives, block="", directive=""):
    # A killed nginx may hold its ports a little longer.
    bench.port, tls_port = bench.reserve_port(), bench.reserve_port()
    file = configuration(bench, ssl_directives, tls_port, block, directive)
    insecure = ssl.create_default_context()
    insecure.check_hostname, insecure.verify_mode = False, ssl.CERT_NONE
    with running(file, bench.port):
        plain = [ask(f"127.0.0.1:{bench.port}", request) for request in REQUESTS]
        return [*plain, ask(f"127.0.0.1:{tls_port}", REQUESTS[1], insecure)]


def without_coding(outcomes):
    for outcome in outcomes:
        outcome["headers"].pop("content-encoding", None)
        outcome["headers"].pop("vary", None)
    return outcomes


@pytest.mark.parametrize("name", LISTS)
def test_each_listed_directive_has_a_case_here(name):
    table = re.search(rf"const {name}: .*?\n\];", SOURCE, re.DOTALL)[0]
    listed = " ".join(re.findall(r'\(\s*"([^"]+)"', table)).replace("\\", "").split()
    assert sorted(listed) == sorted(name_of(directive) for _, directive in directives(LISTS[name]))


@pytest.mark.parametrize("name", LISTS)
def test_nginx_answers_the_same_with_and_without_each(bench, ssl_directives, name):
    (bench.home / "ca.pem").write_text(Path(ssl_directives.split()[1].rstrip(";")).read_text())
    group = ["-genparam", "-algorithm", "DH", "-pkeyopt", "group:ffdhe2048", "-out", bench.home / "dh.pem"]
    subprocess.run(["openssl", "genpkey", *group], check=True)
    compared = without_coding if name == "OVERRULED" else list
    usual = compared(answers(bench, ssl_directives))
    assert [it["status"] for it in usual] == [200, 200, 200, 200, 503, 302, 200, 200, 301, 200, 403, 200]
    for block, directive in directives(LISTS[name]):
        assert compared(answers(bench, ssl_directives, block, directive)) == usual, directive
        imported = bench.convert(bench.home / "nginx.conf")
        assert imported.returncode == 0, imported.stderr
        note = next(line for line in imported.stderr.splitlines() if f": {name_of(directive)}: " in line)
        assert note.endswith("(deliberate difference)") == (name == "OVERRULED"), note


@pytest.mark.parametrize("directive", ["charset utf-8;", "merge_slashes off;", "expires 1h;"])
def test_the_comparison_sees_a_directive_that_matters(bench, ssl_directives, directive):
    assert answers(bench, ssl_directives) != answers(bench, ssl_directives, "http", directive)
    assert bench.convert(bench.home / "nginx.conf").returncode == 3


@pytest.mark.parametrize(
    ("directive", "status"),
    [
        ("proxy_next_upstream error timeout;", 0),
        ("proxy_next_upstream error timeout http_503;", 3),
        ("proxy_next_upstream error non_idempotent;", 3),
        ("proxy_next_upstream off;", 3),
        ("proxy_next_upstream_tries 2;", 3),
        ("proxy_redirect ~^http://a/(.*) /$1;", 3),
        ("proxy_request_buffering off;", 3),
        ("keepalive_timeout 620;", 3),
        ("client_header_timeout 5;", 3),
        ("large_client_header_buffers 4 128k;", 3),
        ("proxy_read_timeout 5m; proxy_send_timeout 300;", 0),
        ("client_body_timeout 300;", 3),
        ("ssl_protocols TLSv1.1;", 3),
        ("http2_push /a.css;", 3),
    ],
)
def test_a_value_that_berthgate_does_not_follow_is_reported_first(bench, ssl_directives, directive, status):
    file = bench.write(
        f"{ssl_directives} sendfile on;\n{directive} location / {{ proxy_pass http://a.test; }}", listen="ssl"
    )
    imported = bench.convert(file)
    assert imported.returncode == status
    assert imported.stderr.startswith(f"{file}:4: {name_of(directive)}: ") or status == 0
