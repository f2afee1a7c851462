"""Drives one proxy with wrk, oha or h2load, and refuses a run that had a bad response."""

import json
import math
import os
import re
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benches.harness import machine
from benches.harness.sandbox import LOOPBACK, BenchError, Sandbox
from benches.harness.time_slicer import TimeSlicer, ends_within
from benches.harness.tls import CIPHER, GROUP, client_environment
from benches.load.http1 import BROWSER_HEADERS, COOKIE, HOST, Response, connect, exchange, request
from benches.proxies.features import KIB

# HTTP/2 has as many requests in flight as HTTP/1.1, on fewer connections.
H2_STREAMS = 8


@dataclass(frozen=True)
class Totals:
    requests: float
    seconds: float
    # Only where the generator is never stopped.
    p99_ms: float = math.nan


@dataclass(frozen=True)
class Load:
    sandbox: Sandbox
    download: int = KIB
    upload: int = 0
    connections: int = 64
    tls: ssl.SSLContext | None = None
    cookie: str = COOKIE
    hosts: Sequence[str] = (HOST,)

    @property
    def path(self) -> str:
        return "/upload" if self.upload else f"/{self.download}"

    def once(self, port: int) -> Response:
        message = request("POST" if self.upload else "GET", self.path, "x" * self.upload, self.hosts[0])
        with connect(port, self.tls) as connection:
            response = exchange(connection, message.replace(COOKIE.encode(), self.cookie.encode()))
        if response.status != 200:
            raise BenchError(f"it answered {response.status}")
        if self.upload and int(response.body) < self.upload:
            raise BenchError(f"the origin read only {int(response.body)} bytes of the upload")
        if not self.upload and len(response.body) != self.download:
            raise BenchError(f"it sent {len(response.body)} bytes of {self.download}")
        return response

    def warm_up(self, port: int) -> None:
        """Fills the connection pools, and looks at each response in a way that would slow a timed run."""
        self.wrk(port, 1, inspect=True)

    def wrk(self, port: int, seconds: int, slicer: TimeSlicer | None = None, inspect: bool = False) -> Totals:
        sample = self.once(port)
        length = len(sample.head) + len(sample.body)
        threads = 2 if len(machine.load_cores()) >= 4 else 1
        script = str(Path(__file__).with_name("wrk.lua"))
        command = ["wrk", f"-t{threads}", f"-c{self.connections}", f"-d{seconds}s", "--timeout=10s", "-s", script]
        command += [*self._target(port, "Host"), "--", str(self.upload), str(len(sample.body) if inspect else 0)]
        output = self._execute([*command, ",".join(self.hosts)], port, seconds, slicer)
        report = json.loads(output.splitlines()[-1])
        requests = report["requests"]
        if report["errors"] or not report["bytes"]:
            raise BenchError(f"{report['errors']} errors or wrong sizes in {requests} responses\n{output}")
        # Each connection may be partway through a response when time is up. Those parts count, and so does `sample`.
        if not requests * length <= report["bytes"] <= (requests + self.connections) * length:
            raise BenchError(f"{requests} responses of {length} bytes each came to {report['bytes']} bytes")
        return Totals(report["bytes"] / length + 1, report["duration_us"] / 1e6)

    def oha(self, port: int, seconds: int, rate: int | None = None) -> Totals:
        """At a fixed rate, a request's latency runs from when it was due."""
        command = ["oha", "--no-tui", "--output-format=json", f"-z{seconds}s", "--wait-ongoing-requests-after-deadline"]
        command += [f"-c{self.connections}", *([f"-q{rate}", "--latency-correction"] if rate else [])]
        report = json.loads(self._execute([*command, *self._target(port, "Host")], port, seconds))
        statuses, errors, summary = report["statusCodeDistribution"], report["errorDistribution"], report["summary"]
        if errors or set(statuses) != {"200"}:
            raise BenchError(f"statuses {statuses}, errors {errors}")
        if summary["totalData"] != statuses["200"] * self.download:
            raise BenchError(f"{statuses['200']} bodies of {self.download} bytes came to {summary['totalData']} bytes")
        return Totals(statuses["200"], summary["total"], report["latencyPercentiles"]["p99"] * 1e3)

    def h2load(self, port: int, seconds: int, slicer: TimeSlicer) -> Totals:
        command = ["h2load", f"-D{seconds}", f"-c{self.connections // H2_STREAMS}", f"-m{H2_STREAMS}"]
        command += [f"--tls13-ciphers={CIPHER}", f"--groups={GROUP}", *self._target(port, ":authority")]
        output = self._execute(command, port, seconds, slicer)
        counts = re.search(
            r"(\d+) succeeded, 0 failed, 0 errored, 0 timeout.* 0 3xx, 0 4xx, 0 5xx.*\((\d+)\) data", output, re.S
        )
        if "Application protocol: h2" not in output or not counts or counts[1] == "0":
            raise BenchError(f"not every request succeeded over HTTP/2\n{output}")
        requests, data = map(int, counts.groups())
        if not requests * self.download <= data <= (requests + self.connections) * self.download:
            raise BenchError(f"{requests} bodies of {self.download} bytes each came to {data} bytes")
        return Totals(requests, seconds)

    def _target(self, port: int, host_header: str) -> list[str]:
        """The arguments that the three tools spell alike."""
        headers = {host_header: self.hosts[0], **BROWSER_HEADERS, "Cookie": self.cookie}
        words = [word for name, value in headers.items() for word in ("-H", f"{name}: {value}")]
        return [*words, f"{'https' if self.tls else 'http'}://{LOOPBACK}:{port}{self.path}"]

    def _execute(self, command: Sequence[str], port: int, seconds: int, slicer: TimeSlicer | None = None) -> str:
        env = client_environment(self.sandbox) if self.tls else None
        child = self.sandbox.start(f"{command[0]}-{port}", command, machine.load_cores(), env)
        with open(os.pidfd_open(child.process.pid), "rb") as exited:
            if not (slicer.wait if slicer else ends_within)(exited.fileno(), seconds + 15):
                raise child.error("did not stop")
        if child.process.wait() != 0:
            raise child.error(f"exited with status {child.process.returncode}")
        return child.log.read_text()
