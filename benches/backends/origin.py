"""nginx as the origin, on the load's cores."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, Child, Sandbox
from benches.proxies import nginx
from benches.proxies.features import FORWARDED


@dataclass(frozen=True)
class Origin:
    port: int
    child: Child


def start(sandbox: Sandbox, sizes: Iterable[int], certificate: Path | None = None) -> Origin:
    """Serves three kinds of path.

    /N has N bytes. /echo has its connection's request count and cipher, and the forwarding headers.
    /upload has the number of bytes that were read of the request.
    """
    (sandbox.directory / "www").mkdir()
    for size in sizes:
        with (sandbox.directory / "www" / str(size)).open("wb") as file:
            file.truncate(size)
    port, counter, cores = sandbox.port(), sandbox.port(), machine.load_cores()
    echoed = "|".join(f"$http_{name.lower().replace('-', '_')}" for name in FORWARDED)
    http = f"""
        {nginx.tls_settings(certificate)}
        open_file_cache max=16;
        server {{
            listen {LOOPBACK}:{port} {"ssl" if certificate else ""};
            root www;
            sendfile on;
            tcp_nopush on;
            location = /echo {{ return 200 "$connection_requests|$ssl_cipher|{echoed}"; }}
            # `return` would answer before the body is in. `proxy_pass` reads all of it first.
            location = /upload {{
                client_body_buffer_size 2m;
                proxy_pass http://counter;
                proxy_http_version 1.1;
                proxy_pass_request_body off;
                proxy_set_header Connection "";
                proxy_set_header Content-Length "";
                proxy_set_header X-Read $request_length;
            }}
        }}
        upstream counter {{
            server {LOOPBACK}:{counter};
            keepalive 64;
            keepalive_requests 1000000000;
        }}
        server {{
            listen {LOOPBACK}:{counter};
            return 200 $http_x_read;
        }}
    """
    nginx.configure(sandbox, "origin", http, workers=max(1, len(cores) // 2))
    return Origin(port, nginx.start(sandbox, "origin", port, cores))
