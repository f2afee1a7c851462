"""A proxy that skips part of the work would look faster than it is, so each part is checked."""

import json
import re
import ssl
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from benches.harness.sandbox import LOOPBACK, BenchError, Sandbox, find
from benches.harness.tls import CIPHER, GROUP, client_environment
from benches.load.generators import Load
from benches.load.http1 import HOST, get
from benches.load.traffic import GRPC_TEXT
from benches.proxies.features import FORWARDED

LOG_FIELDS = {"time", "client", "method", "host", "path", "status", "bytes", "duration_ms"}
LOG_FIELDS |= {"route", "upstream", "backend", "tries", "error", "request_id"}
LOG_FLUSH_SECONDS = 0.3


def forwards(port: int, context: ssl.SSLContext | None = None, tls_origin: bool = False) -> None:
    matches_host(port, context)
    responses = [get(port, "/echo", tls=context) for _ in range(8)]
    if any(response.status != 200 for response in responses):
        raise BenchError("it does not reach the origin")
    echoes = [response.body.decode().split("|") for response in responses]
    _, cipher, *headers = echoes[-1]
    if missing := [name for name, value in zip(FORWARDED, headers, strict=True) if not value]:
        raise BenchError(f"it does not send {', '.join(missing)}")
    if all(count == "1" for count, *_ in echoes):
        raise BenchError("it does not keep its connections to the origin")
    if tls_origin and cipher != CIPHER:
        raise BenchError(f"it does not use {CIPHER} with the origin")


def matches_host(port: int, context: ssl.SSLContext | None = None) -> None:
    if get(port, "/echo", host="other.example.com", tls=context).status != 404:
        raise BenchError("it does not match the host")


def relays_grpc(load: Load, port: int) -> None:
    """h2load counts a response's bytes but does not look at its trailers, so this follows one call frame by frame."""
    trace = load.nghttp(port)
    expected = [":status: 200", "content-type: application/grpc", GRPC_TEXT, "grpc-status: 0"]
    received = trace.partition("recv (stream_id=")[2]
    if not re.search(".*".join(map(re.escape, expected)), received, re.S):
        raise BenchError(f"it did not answer with gRPC's headers, the message and then the trailers\n{trace}")


def limits_rate(port: int) -> None:
    """For a proxy that was told to allow one request a second."""
    statuses = {get(port, "/echo").status for _ in range(8)}
    if statuses != {200, 429}:
        raise BenchError(f"with a rate limit, it answered {sorted(statuses)}")


def refuses_origin(port: int) -> None:
    """For a proxy that was told to trust another certificate than the origin's."""
    if get(port, "/echo").status not in (502, 503):
        raise BenchError("it does not verify the origin's certificate")


def agrees_on_group(sandbox: Sandbox, port: int) -> None:
    """Python's `ssl` does not tell the group, so this asks the same library's own client."""
    command = [find("openssl"), "s_client", "-brief", "-connect", f"{LOOPBACK}:{port}", "-servername", HOST]
    env = client_environment(sandbox)
    result = subprocess.run(command, env=env, input="", capture_output=True, text=True, timeout=10, check=False)
    if f"Temp Key: {GROUP}," not in result.stderr:
        raise BenchError(f"it does not choose {GROUP}\n{result.stderr}")


def logged(logs: Sequence[Path], requests: float) -> None:
    time.sleep(LOG_FLUSH_SECONDS)
    lines = 0
    last = b"{}"
    for log in logs:
        with log.open("rb") as file:
            for line in file:
                lines += 1
                last = line
    if lines < requests:
        raise BenchError(f"it logged {lines} of {requests:.0f} requests")
    if differing := json.loads(last).keys() ^ LOG_FIELDS:
        raise BenchError(f"its log differs in {', '.join(sorted(differing))}")
