"""Drives one proxy with wrk, oha, h2load or the WebSocket client, and refuses a run that had a bad response."""

import hashlib
import json
import os
import re
import ssl
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, BenchError, Child, Sandbox, python_module
from benches.harness.time_slicer import TimeSlicer, end_within
from benches.harness.tls import CIPHER, GROUP, client_environment
from benches.load.http1 import HOST, Response, connect, exchange
from benches.load.traffic import SMALL_GET, Traffic

# HTTP/2 has as many requests in flight as HTTP/1.1, on fewer connections.
H2_STREAMS = 8
# A compressed body's size depends a little on the pieces in which the proxy got it.
COMPRESSED_SIZE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Totals:
    requests: float
    seconds: float
    # Only where the generator is never stopped.
    p99_ms: float | None = None


@dataclass(frozen=True)
class Load:
    sandbox: Sandbox
    traffic: Traffic = SMALL_GET
    connections: int = 64
    tls: ssl.SSLContext | None = None
    # wrk asks these in turn.
    hosts: Sequence[str] = (HOST,)
    cores: Sequence[int] = field(default_factory=machine.load_cores)

    def once(self, port: int) -> Response:
        with connect(port, self.tls) as connection:
            response = exchange(connection, self.traffic.request.encode())
        self.traffic.check(response)
        return response

    def warm_up(self, port: int) -> None:
        """Fills the connection pools, and looks at each response in a way that would slow a timed run."""
        self.wrk(port, 1, inspect=True)

    def wrk(self, port: int, seconds: int, slicer: TimeSlicer | None = None, inspect: bool = False) -> Totals:
        sample = self.once(port)
        command = self.wrk_command(port, seconds, sample if inspect else None)
        return self.wrk_totals(self._execute(command, seconds, slicer), sample)

    def wrk_command(self, port: int, seconds: int, expected: Response | None = None) -> list[str]:
        """With `expected`, wrk compares the size of each body with that one's."""
        size = len(expected.body) if expected else 0
        sizes = [str(round(size * (1 + sign * self._tolerance))) for sign in (-1, 1)]
        requests = [replace(self.traffic.request, host=host).encode() for host in self.hosts]
        threads = 2 if len(self.cores) >= 4 else 1
        script = str(Path(__file__).with_name("wrk.lua"))
        command = ["wrk", f"-t{threads}", f"-c{self.connections}", f"-d{seconds}s", "--timeout=10s", "-s", script]
        return [*command, self._url(port), "--", *sizes, *map(self._as_file, requests)]

    def wrk_totals(self, output: str, sample: Response) -> Totals:
        report = json.loads(output.splitlines()[-1])
        requests = report["requests"]
        if report["errors"] or not report["bytes"]:
            raise BenchError(f"{report['errors']} errors or wrong sizes in {requests} responses\n{output}")
        # Each connection may be partway through a response when time is up. Those parts count, and so does `sample`.
        least = requests * sample.wire_size * (1 - self._tolerance)
        most = (requests + self.connections) * sample.wire_size * (1 + self._tolerance)
        if not least <= report["bytes"] <= most:
            raise BenchError(f"{requests} responses of {sample.wire_size} bytes each came to {report['bytes']} bytes")
        served = requests if self.traffic.gzip else report["bytes"] / sample.wire_size
        return Totals(served + 1, report["duration_us"] / 1e6)

    def oha(self, port: int, seconds: int, rate: int | None = None) -> Totals:
        """At a fixed rate, a request's latency runs from when it was due."""
        command = ["oha", "--no-tui", "--output-format=json", f"-z{seconds}s", "--wait-ongoing-requests-after-deadline"]
        command += [f"-c{self.connections}", *([f"-q{rate}", "--latency-correction"] if rate else [])]
        report = json.loads(self._execute([*command, *self._headers("Host"), self._url(port)], seconds))
        statuses = report["statusCodeDistribution"]
        if report["errorDistribution"] or set(statuses) != {"200"}:
            raise BenchError(f"statuses {statuses}, errors {report['errorDistribution']}")
        summary = report["summary"]
        size = len(self.traffic.answer)
        if summary["totalData"] != statuses["200"] * size:
            raise BenchError(f"{statuses['200']} bodies of {size} bytes came to {summary['totalData']} bytes")
        return Totals(statuses["200"], summary["total"], report["latencyPercentiles"]["p99"] * 1e3)

    def h2load(self, port: int, seconds: int, slicer: TimeSlicer | None = None) -> Totals:
        command = ["h2load", f"-D{seconds}", f"-c{self.connections // H2_STREAMS}", f"-m{H2_STREAMS}"]
        command += [f"--tls13-ciphers={CIPHER}", f"--groups={GROUP}", *self._nghttp_arguments(port)]
        output = self._execute(command, seconds, slicer)
        counts = re.search(
            r"(\d+) succeeded, 0 failed, 0 errored, 0 timeout.* 0 3xx, 0 4xx, 0 5xx.*\((\d+)\) data", output, re.S
        )
        if "Application protocol: h2" not in output or not counts or counts[1] == "0":
            raise BenchError(f"not every request succeeded over HTTP/2\n{output}")
        requests, data = map(int, counts.groups())
        size = len(self.traffic.answer)
        if not requests * size <= data <= (requests + self.connections) * size:
            raise BenchError(f"{requests} bodies of {size} bytes each came to {data} bytes")
        return Totals(requests, seconds)

    def nghttp(self, port: int) -> str:
        """Sends one request over HTTP/2, and returns a trace of its frames with the response's body among them."""
        return self._execute(["nghttp", "--verbose", "--no-dep", *self._nghttp_arguments(port)], 1)

    def websocket(self, port: int, seconds: int, slicer: TimeSlicer | None = None) -> Totals:
        command = python_module("benches.load.websocket", port, self.connections, seconds)
        return Totals(int(self._execute(command, seconds, slicer)), seconds)

    @property
    def _tolerance(self) -> float:
        return COMPRESSED_SIZE_TOLERANCE if self.traffic.gzip else 0

    def _url(self, port: int) -> str:
        return f"{'https' if self.tls else 'http'}://{LOOPBACK}:{port}{self.traffic.request.path}"

    def _headers(self, host_header: str) -> list[str]:
        headers = {host_header: self.traffic.request.host, **self.traffic.request.headers}
        return [word for name, value in headers.items() for word in ("-H", f"{name}: {value}")]

    def _nghttp_arguments(self, port: int) -> list[str]:
        body = self.traffic.request.body
        upload = ["-d", self._as_file(body)] if body else []
        return [*upload, *self._headers(":authority"), self._url(port)]

    def _as_file(self, content: bytes) -> str:
        return str(self.sandbox.write(f"request-{hashlib.sha256(content).hexdigest()}", content))

    def _execute(self, command: Sequence[str], seconds: int, slicer: TimeSlicer | None = None) -> str:
        env = client_environment(self.sandbox) if self.tls else None
        child = self.sandbox.start(Path(command[0]).name, command, self.cores, env)
        return finish([child], seconds, slicer)[0]


def finish(generators: Sequence[Child], seconds: int, slicer: TimeSlicer | None) -> list[str]:
    """Waits for generators that run for so many seconds, all in the same slices, and returns their output."""
    with ExitStack() as stack:
        pidfds = [os.pidfd_open(child.process.pid) for child in generators]
        for pidfd in pidfds:
            stack.callback(os.close, pidfd)
        wait = slicer.run if slicer else end_within
        if not wait(pidfds, seconds + 15):
            raise generators[0].error("did not stop")
    for child in generators:
        if child.process.wait() != 0:
            raise child.error(f"exited with status {child.process.returncode}")
    return [child.log.read_text(errors="replace") for child in generators]
