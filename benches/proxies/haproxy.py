"""HAProxy, as a proxy and as a bare TCP relay."""

from collections.abc import Sequence

from benches.harness.sandbox import LOOPBACK, Child, Sandbox, accepts
from benches.harness.tls import CIPHER, GROUP
from benches.load.http1 import HOST
from benches.proxies.features import COMPRESSED_TYPES, FAILOVER_TIMEOUT_MS, KIB, MIB, PLAIN, Features

LOG_FORMAT = (
    '{"time":"%tr","client":"%ci","method":"%HM","host":"%[var(txn.host),json]","path":"%[var(txn.path),json]",'
    '"status":%ST,"bytes":%B,"duration_ms":%Ta,"route":"%f","upstream":"%b","backend":"%si:%sp","tries":%rc,'
    '"error":"%ts","request_id":"%ID"}'
)
# One error takes a task out. Its TCP checks pass, and five of them bring it back after about 10 s.
FAILOVER = f"""
    balance leastconn
    timeout server {FAILOVER_TIMEOUT_MS}ms
    retries 3
    option redispatch 1
    retry-on all-retryable-errors
    http-request disable-l7-retry if METH_POST
    default-server check inter 2s rise 5 observe layer7 error-limit 1 on-error mark-down
"""


def start(sandbox: Sandbox, port: int, backend: str, cores: Sequence[int] = (), features: Features = PLAIN) -> Child:
    """`backend` is the rest of the backend section, and any section after it."""
    tls = f"ssl crt {features.certificate} alpn h2,http/1.1 ssl-min-ver TLSv1.3 ciphersuites {CIPHER} curves {GROUP}"
    verify = f"default-server ssl verify required ca-file {features.trusted} verifyhost {HOST}"
    log = f"""
        log stdout format raw local0
        log-format '{LOG_FORMAT}'
        http-request set-var(txn.host) req.hdr(host)
        http-request set-var(txn.path) path
    """
    # The counter is a sliding window of one second for each client address.
    rate_limit = f"""
        stick-table type ip size 1k expire 10s store http_req_rate(1s)
        http-request track-sc0 src
        http-request deny deny_status 429 if {{ sc_http_req_rate(0) gt {features.rate_limit} }}
    """
    compress = f"""
        compression algo gzip
        compression type {COMPRESSED_TYPES}
    """
    sections = f"""
        frontend front
            bind {LOOPBACK}:{port} {tls if features.certificate else ""}
            {log if features.access_log else ""}
            {"option splice-response" if features.download > 16 * KIB else ""}
            {"option splice-request" if features.upload > 16 * KIB else ""}
            acl known req.hdr(host) -i {HOST}
            http-request return status 404 unless known
            {rate_limit if features.rate_limit else ""}
            http-request set-header X-Forwarded-For %[src]
            http-request set-header X-Forwarded-Proto {"https" if features.certificate else "http"}
            http-request set-header X-Forwarded-Host %[req.hdr(host)]
            http-request set-header X-Forwarded-Port {port}
            unique-id-format %[uuid]
            unique-id-header X-Request-Id
            default_backend app
        backend app
            http-reuse always
            {verify if features.trusted else ""}
            {"default-server proto h2" if features.grpc else ""}
            {compress if features.compress else ""}
            {FAILOVER if features.failover else ""}
            {backend}
    """
    return start_with(sandbox, "haproxy", port, sections, cores, features)


def start_relay(sandbox: Sandbox, port: int, server: str, cores: Sequence[int]) -> Child:
    """The floor for any proxy: it moves the bytes, and reads none of them."""
    sections = f"""
        listen relay
            mode tcp
            bind {LOOPBACK}:{port}
            server origin {server}
    """
    return start_with(sandbox, "relay", port, sections, cores)


def start_with(
    sandbox: Sandbox, name: str, port: int, sections: str, cores: Sequence[int], features: Features = PLAIN
) -> Child:
    text = f"""
        global
            nbthread {features.workers}
            maxconn 1024
            maxpipes 100
            tune.pipesize {MIB}
        defaults
            mode http
            timeout connect 3s
            timeout client 10m
            timeout server 60s
        {sections}
    """
    config = sandbox.write(f"{name}-{port}.cfg", text.rstrip() + "\n")
    child = sandbox.start(name, ["haproxy", "-db", "-f", config], cores, stdout=features.access_log)
    child.wait_until(lambda: accepts(port))
    return child
