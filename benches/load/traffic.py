"""The requests that the workloads send, each with the body that the origin answers it with."""

import gzip
import json
import random
import uuid
from dataclasses import dataclass

from benches.harness.sandbox import BenchError
from benches.load.http1 import Request, Response, header
from benches.proxies.features import KIB, MIB

# Each message has a flag for compression and four bytes of length before it.
GRPC_PREFIX = 5
GRPC_TEXT = "m" * (KIB - 3)
GRPC_HEADERS = {
    "content-type": "application/grpc",
    "te": "trailers",
    "grpc-accept-encoding": "identity, deflate, gzip",
    "user-agent": "grpc-go/1.64.0",
}
WORDS = """
    oak steel linen cotton ceramic walnut copper glass wool leather lamp chair table shelf kettle blanket mirror basket
    please leave at the door with a neighbour call before delivery gift wrap fragile second floor after six weekdays
"""
NAMES = "Ada Grace Alan Edsger Barbara Donald Radia Ken Frances Dennis Leslie Margaret Niklaus Sophie Tim Hedy"


@dataclass(frozen=True)
class Traffic:
    request: Request
    answer: bytes
    # The proxy has to compress the answer. Otherwise it has to leave it as it is.
    gzip: bool = False

    def check(self, response: Response) -> None:
        if response.status != 200:
            raise BenchError(f"it answered {response.status}")
        encoding = header(response.head, "Content-Encoding")
        if encoding != ("gzip" if self.gzip else ""):
            raise BenchError(f"it answered {self.request.path} with the content encoding `{encoding}`")
        body = gzip.decompress(response.body) if self.gzip else response.body
        if body != self.answer:
            raise BenchError(f"its {len(body)} bytes differ from the origin's {len(self.answer)}")


def download(size: int) -> Traffic:
    return Traffic(Request(f"/{size}"), bytes(size))


def grpc_frame(message: bytes) -> bytes:
    return b"\0" + len(message).to_bytes(4) + message


def _grpc_message() -> bytes:
    """A protobuf of 1 KiB that holds one string."""
    length = len(GRPC_TEXT)
    protobuf = bytes([0x0A, length & 0x7F | 0x80, length >> 7]) + GRPC_TEXT.encode()
    return grpc_frame(protobuf)


def _orders(size: int) -> bytes:
    """A page of an API's results, the same on each run. Ids, numbers and free text limit how well it compresses."""
    chance = random.Random(1)
    orders: list[object] = []
    page = b""
    while len(page) < size:
        orders.append(_order(chance))
        page = json.dumps({"orders": orders, "has_more": True}, separators=(",", ":")).encode()
    return page


def _order(chance: random.Random) -> dict[str, object]:
    def words(count: int) -> str:
        return " ".join(chance.choices(WORDS.split(), k=count))

    name = chance.choice(NAMES.split())
    items = [
        {"sku": f"SKU-{chance.randrange(10**6):06}", "title": words(3), "cents": chance.randrange(20_000)}
        for _ in range(chance.randint(1, 4))
    ]
    return {
        "id": str(uuid.UUID(int=chance.getrandbits(128), version=4)),
        "created_at": f"2025-03-{chance.randint(10, 28)}T{chance.randint(10, 23)}:{chance.randint(10, 59)}:00Z",
        "status": chance.choice(["paid", "packed", "shipped", "delivered", "returned"]),
        "customer": {"name": name, "email": f"{name.lower()}{chance.randrange(1000)}@example.com"},
        "items": items,
        "note": words(chance.randrange(12)),
    }


SMALL_GET = download(KIB)
SMALL_POST = Traffic(Request("/upload", b"x" * KIB), bytes(KIB))
CHUNKED_POST = Traffic(Request("/upload", b"x" * KIB, chunked=True), bytes(KIB))
LARGE_POST = Traffic(Request("/upload", b"x" * MIB), b"ok")
# The origin takes the content type from the end of the path.
GRPC_CALL = Traffic(Request("/bench.Echo/Say.grpc", _grpc_message(), headers=GRPC_HEADERS), _grpc_message())
IMAGE = Traffic(Request("/logo.png"), b"\x89PNG\r\n\x1a\n" + random.Random(1).randbytes(KIB - 8))
JSON_AS_GZIP = Traffic(Request("/orders.json").with_headers({"Accept-Encoding": "gzip"}), _orders(20_000), gzip=True)
