"""nginx as a proxy, and what it shares with nginx as the origin."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from benches.harness.sandbox import LOOPBACK, Child, Sandbox, accepts
from benches.harness.tls import CIPHER, GROUP
from benches.load.http1 import HOST
from benches.proxies.features import COMPRESSED_TYPES, FAILOVER_TIMEOUT_MS, KIB, PLAIN, Features

MAX_BUFFER = 256 * KIB
# Up to this size, nginx is fastest with buffering on, which sends a body in one write with its head.
SMALL_BODY = 32 * KIB
GZIP_LEVEL = 4
LOG_FORMAT = (
    '{"time":"$time_iso8601","client":"$remote_addr","method":"$request_method","host":"$host","path":"$uri",'
    '"status":$status,"bytes":$body_bytes_sent,"duration_ms":$request_time,"route":"$server_name",'
    '"upstream":"$proxy_host","backend":"$upstream_addr","tries":"$upstream_status","error":"$request_completion",'
    '"request_id":"$request_id"}'
)
# By the defaults of `max_fails` and `fail_timeout`, one error takes a task out for 10 s. No POST is sent again.
FAILOVER = f"""
    proxy_read_timeout {FAILOVER_TIMEOUT_MS}ms;
    proxy_next_upstream error timeout invalid_header http_500 http_502 http_503 http_504;
"""


def start_proxy(
    sandbox: Sandbox, port: int, servers: Iterable[str], cores: Sequence[int] = (), features: Features = PLAIN
) -> Child:
    configure_proxy(sandbox, port, servers, features)
    return start(sandbox, "nginx", port, cores)


def configure_proxy(sandbox: Sandbox, port: int, servers: Iterable[str], features: Features = PLAIN) -> None:
    verify = f"""
        proxy_ssl_verify on;
        proxy_ssl_trusted_certificate {features.trusted};
        proxy_ssl_name {HOST};
        proxy_ssl_protocols TLSv1.3;
    """
    compress = f"""
        gzip on;
        gzip_comp_level {GZIP_LEVEL};
        gzip_min_length 256;
        gzip_buffers 4 32k;
        gzip_vary on;
        gzip_types {COMPRESSED_TYPES};
    """
    log = f"access_log {features.access_log} json buffer=256k flush=100ms;"
    zone = f"limit_req_zone $binary_remote_addr zone=clients:1m rate={features.rate_limit}r/s;"
    rate_limit = f"limit_req zone=clients burst={features.rate_limit} nodelay; limit_req_status 429;"
    # Without `reuseport`, one worker would accept nearly every connection.
    listen_options = f"{'ssl http2' if features.certificate else ''} {'reuseport' if features.workers > 1 else ''}"
    http = f"""
        {tls_settings(features.certificate)}
        {verify if features.trusted else ""}
        {compress if features.compress else ""}
        {zone if features.rate_limit else ""}
        {FAILOVER if features.failover else ""}
        {_buffers(features)}
        log_format json escape=json '{LOG_FORMAT}';
        upstream app {{
            {"least_conn;" if features.failover else ""}
            {" ".join(f"server {server};" for server in servers)}
            keepalive 256;
            keepalive_requests 1000000000;
        }}
        server {{
            listen {LOOPBACK}:{port} default_server {listen_options};
            return 404;
        }}
        server {{
            listen {LOOPBACK}:{port};
            server_name {HOST};
            location / {{
                {log if features.access_log else ""}
                {rate_limit if features.rate_limit else ""}
                {_forwarding(features)}
            }}
        }}
    """
    configure(sandbox, "nginx", port, http, features.workers)


def _buffers(features: Features) -> str:
    """Up to the limit, a body fits one read and one write. No body ever goes to disk."""
    response = min(features.download + 3 * KIB, MAX_BUFFER)
    request = min(features.upload + 3 * KIB, MAX_BUFFER)
    buffering = "on" if max(features.download, features.upload) <= SMALL_BODY else "off"
    return f"""
        proxy_buffering {buffering};
        proxy_max_temp_file_size 0;
        proxy_buffer_size {response};
        proxy_buffers 4 {response};
        proxy_request_buffering {buffering};
        client_body_buffer_size {request};
    """


def _forwarding(features: Features) -> str:
    headers = {
        "Host": "$host",
        "X-Forwarded-For": "$remote_addr",
        "X-Forwarded-Proto": "$scheme",
        "X-Forwarded-Host": "$host",
        "X-Forwarded-Port": "$server_port",
        "X-Request-Id": "$request_id",
    }
    if features.grpc:
        return "grpc_pass grpc://app;" + "".join(f"grpc_set_header {name} {value};" for name, value in headers.items())
    if features.websocket:
        headers["Connection"] = "upgrade"
        headers["Upgrade"] = "$http_upgrade"
    else:
        headers["Connection"] = '""'
    return f"""
        proxy_pass {"https" if features.trusted else "http"}://app;
        proxy_http_version 1.1;
        {"".join(f"proxy_set_header {name} {value};" for name, value in headers.items())}
    """


def tls_settings(certificate: Path | None) -> str:
    settings = f"""
        ssl_certificate {certificate};
        ssl_certificate_key {certificate};
        ssl_protocols TLSv1.3;
        ssl_conf_command Ciphersuites {CIPHER};
        ssl_ecdh_curve {GROUP};
    """
    return settings if certificate else ""


def configure(sandbox: Sandbox, name: str, port: int, http: str, workers: int) -> None:
    # Under root the workers would become `nobody`, who cannot enter the scratch directory.
    user = "user root;" if os.geteuid() == 0 else ""
    spools = " ".join(f"{kind}_temp_path spool;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    text = f"""
        {user}
        daemon off;
        pid {name}-{port}.pid;
        error_log stderr crit;
        worker_processes {workers};
        events {{ worker_connections 2048; }}
        http {{
            {spools}
            access_log off;
            client_max_body_size 0;
            keepalive_requests 1000000000;
            keepalive_timeout 10m;
            {http}
        }}
    """
    sandbox.write(f"{name}-{port}.conf", text)


def start(sandbox: Sandbox, name: str, port: int, cores: Sequence[int]) -> Child:
    child = sandbox.start(name, ["nginx", "-e", "stderr", "-p", sandbox.directory, "-c", f"{name}-{port}.conf"], cores)
    child.wait_until(lambda: accepts(port))
    return child
