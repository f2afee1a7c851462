"""A proxy that skips part of the work would look faster than it is, so each part is checked."""

import json
import ssl
import subprocess
import time
from pathlib import Path

from benches.harness.sandbox import LOOPBACK, BenchError, Sandbox, find
from benches.harness.tls import CIPHER, GROUP, client_environment
from benches.load.http1 import HOST, get
from benches.proxies.features import FORWARDED

LOG_FIELDS = {"time", "client", "method", "host", "path", "status", "bytes", "duration_ms"}
LOG_FIELDS |= {"route", "upstream", "backend", "tries", "error", "request_id"}
LOG_FLUSH_SECONDS = 0.3


def forwards(port: int, context: ssl.SSLContext | None = None, tls_origin: bool = False) -> None:
    if get(port, "/echo", host="other.example.com", tls=context).status != 404:
        raise BenchError("it does not match the host")
    responses = [get(port, "/echo", tls=context) for _ in range(8)]
    if any(response.status != 200 for response in responses):
        raise BenchError("it does not reach the origin")
    count, cipher, *headers = responses[-1].body.decode().split("|")
    if missing := [name for name, value in zip(FORWARDED, headers, strict=True) if not value]:
        raise BenchError(f"it does not send {', '.join(missing)}")
    if int(count) == 1:
        raise BenchError("it does not keep its connections to the origin")
    if tls_origin and cipher != CIPHER:
        raise BenchError(f"it does not use {CIPHER} with the origin")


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


def logged(log: Path, requests: float) -> None:
    time.sleep(LOG_FLUSH_SECONDS)
    with log.open("rb") as file:
        lines, last = 0, b"{}"
        for line in file:
            lines, last = lines + 1, line
    if lines < requests:
        raise BenchError(f"it logged {lines} of {requests:.0f} requests")
    if differing := json.loads(last).keys() ^ LOG_FIELDS:
        raise BenchError(f"its log differs in {', '.join(sorted(differing))}")
