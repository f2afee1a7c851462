"""The origins of the timed scenarios, on the load's cores: nginx, nghttpd for gRPC, and a WebSocket echo server."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, Child, Sandbox, accepts, python_module
from benches.load.traffic import GRPC_CALL, SMALL_GET, Traffic
from benches.proxies import nginx
from benches.proxies.features import FORWARDED

# A connection costs more if its two ends are on different cores. Renewing them evens that chance out.
REQUESTS_A_CONNECTION = 200


@dataclass(frozen=True)
class Origin:
    port: int
    child: Child


def start(
    sandbox: Sandbox,
    served: Sequence[Traffic] = (SMALL_GET,),
    certificate: Path | None = None,
    h2c: bool = False,
    cores: Sequence[int] = (),
) -> Origin:
    """Answers the requests of `served`. /echo has its connection's request count and cipher, and the forwarded headers.

    The answer to a POST is in a file that is named after the length of the request's body. A body that arrives
    with any other length therefore gets a 404. With `cores`, there is one worker on each of them.
    """
    for traffic in served:
        request = traffic.request
        path = file_for(sandbox, f"/answers{request.path}/{len(request.body)}" if request.body else request.path)
        path.write_bytes(traffic.answer)
    port = sandbox.port()
    echoed = "|".join(f"$http_{name.lower().replace('-', '_')}" for name in FORWARDED)
    listen_options = [("ssl", certificate), ("http2", h2c), ("reuseport", cores)]
    http = f"""
        {nginx.tls_settings(certificate)}
        open_file_cache max=16;
        open_file_cache_errors on;
        types {{ application/json json; image/png png; }}
        default_type application/octet-stream;
        server {{
            listen {LOOPBACK}:{port} {" ".join(option for option, wanted in listen_options if wanted)};
            root www;
            {f"keepalive_requests {REQUESTS_A_CONNECTION};" if cores else ""}
            location / {{
                sendfile on;
                tcp_nopush on;
            }}
            location = /echo {{ return 200 "$connection_requests|$ssl_cipher|{echoed}"; }}
            # Most handlers answer before the body is in. `mirror` makes nginx read all of it first.
            location = /upload {{
                client_body_buffer_size {_body_buffer(served)};
                mirror /discard;
                error_page 404 = /answers$uri/$content_length;
            }}
            location = /discard {{ return 204; }}
            location /answers/ {{ internal; }}
        }}
    """
    nginx.configure(sandbox, "origin", port, http, workers=len(cores) or max(1, len(machine.load_cores()) // 2))
    return Origin(port, nginx.start(sandbox, "origin", port, cores or machine.load_cores()))


def start_grpc(sandbox: Sandbox) -> Origin:
    """Answers `GRPC_CALL` as a gRPC server does: after the whole request, and with no length but with trailers.

    nginx could do that too, but it writes each frame by itself and would leave the proxy idle.
    """
    file_for(sandbox, GRPC_CALL.request.path).write_bytes(GRPC_CALL.answer)
    types = sandbox.write("mime.types", "application/grpc grpc\n")
    port = sandbox.port()
    command = ["nghttpd", "--no-tls", f"--address={LOOPBACK}", "--htdocs=www", f"--mime-types-file={types}"]
    command += ["--no-content-length", "--trailer=grpc-status: 0", "--connection-window-bits=24", str(port)]
    child = sandbox.start("origin", command, machine.load_cores())
    child.wait_until(lambda: accepts(port))
    return Origin(port, child)


def start_websocket_echo(sandbox: Sandbox) -> Origin:
    port = sandbox.port()
    child = sandbox.start("origin", python_module("benches.backends.websocket_echo", port), machine.load_cores())
    child.wait_until(lambda: accepts(port))
    return Origin(port, child)


def file_for(sandbox: Sandbox, path: str) -> Path:
    """The file that the origin serves at that path."""
    file = sandbox.directory / f"www{path}"
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def _body_buffer(served: Sequence[Traffic]) -> int:
    """Large enough that no body goes to disk."""
    return 4096 + max(len(traffic.request.body) for traffic in served)
