"""nginx as a proxy, and what it shares with nginx as the origin."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from benches.harness.sandbox import LOOPBACK, Child, Sandbox, accepts
from benches.harness.tls import CIPHER, GROUP
from benches.load.http1 import HOST
from benches.proxies.features import KIB, PLAIN, Features

MAX_BUFFER = 256 * KIB
LOG_FORMAT = (
    '{"time":"$time_iso8601","client":"$remote_addr","method":"$request_method","host":"$host","path":"$uri",'
    '"status":$status,"bytes":$body_bytes_sent,"duration_ms":$request_time,"route":"$server_name",'
    '"upstream":"$proxy_host","backend":"$upstream_addr","tries":"$upstream_status","error":"$request_completion",'
    '"request_id":"$request_id"}'
)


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
    log = f"access_log {features.access_log} json buffer=256k flush=100ms;"
    # Up to the limit, a response fits one read and one write. No body ever goes to disk.
    buffer = min(features.download + 3 * KIB, MAX_BUFFER)
    http = f"""
        {tls_settings(features.certificate)}
        {verify if features.trusted else ""}
        log_format json escape=json '{LOG_FORMAT}';
        proxy_buffering off;
        proxy_buffer_size {buffer};
        proxy_buffers 4 {buffer};
        proxy_request_buffering off;
        client_body_buffer_size {MAX_BUFFER};
        upstream app {{
            {" ".join(f"server {server};" for server in servers)}
            keepalive 256;
            keepalive_requests 1000000000;
        }}
        server {{
            listen {LOOPBACK}:{port} default_server {"ssl http2" if features.certificate else ""};
            return 404;
        }}
        server {{
            listen {LOOPBACK}:{port};
            server_name {HOST};
            location / {{
                {log if features.access_log else ""}
                proxy_pass {"https" if features.trusted else "http"}://app;
                proxy_http_version 1.1;
                proxy_set_header Connection "";
                proxy_set_header Host $host;
                proxy_set_header X-Forwarded-For $remote_addr;
                proxy_set_header X-Forwarded-Proto $scheme;
                proxy_set_header X-Forwarded-Host $host;
                proxy_set_header X-Forwarded-Port $server_port;
                proxy_set_header X-Request-Id $request_id;
            }}
        }}
    """
    configure(sandbox, "nginx", http, workers=1)


def tls_settings(certificate: Path | None) -> str:
    settings = f"""
        ssl_certificate {certificate};
        ssl_certificate_key {certificate};
        ssl_protocols TLSv1.3;
        ssl_conf_command Ciphersuites {CIPHER};
        ssl_ecdh_curve {GROUP};
    """
    return settings if certificate else ""


def configure(sandbox: Sandbox, name: str, http: str, workers: int) -> None:
    # Under root the workers would become `nobody`, who cannot enter the scratch directory.
    user = "user root;" if os.geteuid() == 0 else ""
    spools = " ".join(f"{kind}_temp_path spool;" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    text = f"""
        {user}
        daemon off;
        pid {name}.pid;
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
    sandbox.write(f"{name}.conf", text)


def start(sandbox: Sandbox, name: str, port: int, cores: Sequence[int]) -> Child:
    child = sandbox.start(name, ["nginx", "-e", "stderr", "-p", sandbox.directory, "-c", f"{name}.conf"], cores)
    child.wait_until(lambda: accepts(port))
    return child
