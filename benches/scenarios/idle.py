"""The idle scenario: the memory of a proxy at rest, and what a kept client connection adds to it."""

import time
from contextlib import ExitStack

from benches.backends import origin
from benches.harness.sandbox import BenchError, open_sandbox
from benches.harness.usage import Usage
from benches.load.http1 import HOST, Request, connect, exchange
from benches.options import BERTHGATE, Options
from benches.proxies import checks
from benches.proxies.features import KIB
from benches.proxies.proxy import start_proxy
from benches.report import markdown
from benches.report.markdown import Target

HELD = 1000
REST_SECONDS = 0.5
MAX_KIB_EACH = 2
MAX_RESTING_MIB = 30


def run(options: Options) -> list[Target]:
    results = {name: _measure(name, options) for name in options.contenders}
    markdown.section("Idle connections", f"{HELD:,} are held, after one request each. Kernel memory is not counted.")
    markdown.table(
        ["proxy", "memory with none, MiB", "added by each, KiB"],
        ([name, f"{resting:.1f}", f"{each:.2f}"] for name, (resting, each) in results.items()),
    )
    if BERTHGATE not in results:
        return []
    resting, each = results[BERTHGATE]
    return [
        Target.at_most("Memory for an idle connection, KiB", each, MAX_KIB_EACH),
        Target.under("Memory at rest, MiB", resting, MAX_RESTING_MIB),
    ]


def _measure(name: str, options: Options) -> tuple[float, float]:
    """Takes a new process, since one that has carried load has freed memory to hide the connections in."""
    with open_sandbox() as sandbox, ExitStack() as held:
        backend = origin.start(sandbox)
        proxy = start_proxy(sandbox, name, options, backend.port)

        def hold(host: str, status: int) -> None:
            connection = held.enter_context(connect(proxy.port, None))
            if exchange(connection, Request(f"/{KIB}", host=host).encode()).status != status:
                raise BenchError(f"it did not answer {status}")

        with proxy.error_context():
            checks.forwards(proxy.port)
            time.sleep(REST_SECONDS)
            usage = Usage(proxy.child.process.pid)
            resting, descriptors = usage.rss_mib(), usage.descriptors()
            for _ in range(HELD - 1):
                hold(HOST, 200)
            # The last one takes the place of the connection to the origin, so that there are never more in all.
            backend.child.kill()
            hold("other.example.com", 404)
            time.sleep(REST_SECONDS)
            if usage.descriptors() < descriptors + HELD - 1:
                raise BenchError("it closed idle connections")
            return resting, (usage.rss_mib() - resting) * 1024 / HELD
