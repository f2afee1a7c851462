"""The idle scenario: the memory of a proxy at rest, and what an idle client connection adds to it."""

import asyncio
import ssl
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypedDict

from benches.backends import origin
from benches.harness import tls
from benches.harness.sandbox import BenchError, open_sandbox
from benches.harness.usage import Usage
from benches.load import http2
from benches.load.http1 import HOST, Request, connect, exchange
from benches.options import BERTHGATE, Options
from benches.proxies import checks
from benches.proxies.features import KIB, Features
from benches.proxies.proxy import start_proxy
from benches.report import markdown
from benches.report.markdown import Report, Target

HELD = 1000
REST_SECONDS = 0.5
MAX_KIB_EACH = 2
MAX_RESTING_MIB = 30

# Opens a connection that it keeps, sends the request on it, and returns the status.
Hold = Callable[[Request], int]


class Memory(TypedDict):
    resting_mib: float
    each_kib: float


# By proxy, and then `http1` or `http2`.
Result = dict[str, dict[str, Memory]]


def measure(options: Options) -> Result:
    return {
        name: {"http1": _measure(name, options, use_http2=False), "http2": _measure(name, options, use_http2=True)}
        for name in options.contenders
    }


def _measure(name: str, options: Options, use_http2: bool) -> Memory:
    """Takes a new process, since one that has carried load has freed memory to hide the connections in."""
    with open_sandbox() as sandbox:
        backend = origin.start(sandbox)
        certificate = tls.make_certificate(sandbox, HOST) if use_http2 else None
        proxy = start_proxy(sandbox, name, options, backend.port, Features(certificate))
        holder = partial(_http2_holder, tls.client(certificate, "h2")) if certificate else _http1_holder
        with proxy.error_context():
            checks.forwards(proxy.port, tls.client(certificate) if certificate else None)
            # The first connection loads the protocol's code, which is no cost of those that follow.
            with holder(proxy.port) as hold:
                _expect(hold, HOST, 200)
            time.sleep(REST_SECONDS)
            usage = Usage(proxy.child.process.pid)
            resting = usage.rss_mib()
            descriptors = usage.descriptors()
            with holder(proxy.port) as hold:
                for _ in range(HELD - 1):
                    _expect(hold, HOST, 200)
                # The last one takes the place of the connection to the origin, so that there are never more in all.
                backend.child.kill()
                _expect(hold, "other.example.com", 404)
                time.sleep(REST_SECONDS)
                if usage.descriptors() < descriptors + HELD - 1:
                    raise BenchError("it closed idle connections")
                return Memory(resting_mib=resting, each_kib=(usage.rss_mib() - resting) * 1024 / HELD)


def _expect(hold: Hold, host: str, status: int) -> None:
    if hold(Request(f"/{KIB}", host=host)) != status:
        raise BenchError(f"it did not answer {status}")


@contextmanager
def _http1_holder(port: int) -> Iterator[Hold]:
    with ExitStack() as held:
        yield lambda request: exchange(held.enter_context(connect(port, None)), request.encode()).status


@contextmanager
def _http2_holder(context: ssl.SSLContext, port: int) -> Iterator[Hold]:
    with asyncio.Runner() as runner, ExitStack() as held:

        def hold(request: Request) -> int:
            connection = runner.run(asyncio.wait_for(http2.Connection.open(port, context), 10))
            held.callback(lambda: runner.run(connection.close()))
            return int(runner.run(asyncio.wait_for(connection.exchange(request), 10)).headers[":status"])

        yield hold


def report(result: Result) -> Report:
    header = ["Proxy", "At rest, MiB", "An idle HTTP/1.1 connection, KiB", "An idle HTTP/2 connection with TLS, KiB"]
    rows = [
        [name, f"{own['http1']['resting_mib']:.1f}", *(f"{own[key]['each_kib']:.2f}" for key in ("http1", "http2"))]
        for name, own in result.items()
    ]
    targets = []
    if BERTHGATE in result:
        memory = result[BERTHGATE]["http1"]
        targets.append(Target.at_most("Memory for an idle HTTP/1.1 connection, KiB", memory["each_kib"], MAX_KIB_EACH))
        targets.append(Target.under("Memory at rest, MiB", memory["resting_mib"], MAX_RESTING_MIB))
    return Report([markdown.table(header, rows), markdown.verdicts(targets)], targets)
