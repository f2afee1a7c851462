"""A fixed number of requests, each on a new connection.

Neither wrk nor oha can do this and also promise that no TLS session is resumed.
"""

import os
import ssl
import time
from concurrent.futures import ThreadPoolExecutor

from benches.harness import machine
from benches.harness.sandbox import BenchError
from benches.load.generators import Load, Totals
from benches.load.http1 import connect, exchange

REQUESTS = 2000


def run(load: Load, port: int) -> Totals:
    message = load.traffic.request.with_headers({"Connection": "close"}).encode()
    start = time.monotonic()
    # With 0 for the process, only the calling thread is pinned.
    with ThreadPoolExecutor(load.connections, "", os.sched_setaffinity, (0, machine.load_cores())) as pool:
        list(pool.map(lambda _: _visit(load, port, message), range(REQUESTS)))
    return Totals(REQUESTS, time.monotonic() - start)


def _visit(load: Load, port: int, message: bytes) -> None:
    with connect(port, load.tls) as connection:
        if isinstance(connection, ssl.SSLSocket) and connection.session_reused:
            raise BenchError("it resumed a TLS session")
        response = exchange(connection, message)
        if response.status != 200 or response.body != load.traffic.answer or connection.recv(1):
            raise BenchError(f"it answered {response.status} with {len(response.body)} bytes, or sent more after them")
