"""The slow reader scenario: the memory that berthgate needs when the origin outruns the client."""

import time
from typing import TypedDict

from benches.backends import origin
from benches.harness.sandbox import BenchError, open_sandbox
from benches.harness.usage import Usage
from benches.load.generators import Load
from benches.load.http1 import Request, connect, content_length, read_head
from benches.options import BERTHGATE, Options
from benches.proxies.features import MIB
from benches.proxies.proxy import start_proxy
from benches.report import markdown
from benches.report.markdown import Report, Target

BODY = 2048 * MIB
PER_SECOND = 256 * MIB
STEP = 4 * MIB
STALL_SECONDS = 1
MAX_ADDED_MIB = 2


class Result(TypedDict):
    before_mib: float
    peak_mib: float


def measure(options: Options) -> Result:
    with open_sandbox() as sandbox:
        with origin.file_for(sandbox, f"/{BODY}").open("wb") as sparse:
            sparse.truncate(BODY)
        proxy = start_proxy(sandbox, BERTHGATE, options, origin.start(sandbox).port)
        with proxy.error_context():
            Load(sandbox).once(proxy.port)
            usage = Usage(proxy.child.process.pid)
            before = usage.rss_mib()
            peak = max(before, *_read(proxy.port, usage))
    return Result(before_mib=before, peak_mib=peak)


def report(result: Result) -> Report:
    added = result["peak_mib"] - result["before_mib"]
    targets = [Target.under("Memory added by 2 GiB to a slow reader, MiB", added, MAX_ADDED_MIB, ".2f")]
    return Report([markdown.verdicts(targets)], targets)


def _read(port: int, usage: Usage) -> list[float]:
    """Returns the memory before each step."""
    memory = []
    buffer = bytearray(STEP)
    with connect(port, None) as connection, connection.makefile("rb") as stream:
        connection.sendall(Request(f"/{BODY}").encode())
        if content_length(head := read_head(stream)) != BODY:
            raise BenchError(f"it answered\n{head.decode()}")
        time.sleep(STALL_SECONDS)
        for _ in range(BODY // STEP):
            due = time.monotonic() + STEP / PER_SECOND
            memory.append(usage.rss_mib())
            if stream.readinto(buffer) != STEP:
                raise BenchError("it cut the body short")
            time.sleep(max(0, due - time.monotonic()))
    return memory
