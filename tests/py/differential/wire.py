"""HTTP/1 on raw sockets. A library would tidy the targets and headers that are to be compared."""

from collections.abc import Sequence
from io import BufferedIOBase

Headers = Sequence[tuple[str, str]]


def write_head(first_line: str, headers: Headers) -> bytes:
    lines = [first_line, *(f"{name}: {value}" for name, value in headers), "", ""]
    return "\r\n".join(lines).encode("latin-1")


def read_head(stream: BufferedIOBase) -> tuple[str, Headers]:
    """Returns the first line, and the headers with their names in lower case."""
    first_line = read_line(stream)
    headers = []
    while text := read_line(stream):
        name, _, value = text.partition(":")
        headers.append((name.lower(), value.strip(" \t")))
    return first_line, headers


def read_body(stream: BufferedIOBase, headers: Headers) -> bytes | None:
    """Returns None if the headers give neither a length nor chunks."""
    fields = dict(headers)
    if fields.get("transfer-encoding") == "chunked":
        body = b""
        while size := int(read_line(stream), 16):
            body += read_exactly(stream, size)
            read_line(stream)
        read_line(stream)
        return body
    if "content-length" in fields:
        return read_exactly(stream, int(fields["content-length"]))
    return None


def chunked(body: bytes) -> bytes:
    middle = len(body) // 2
    chunks = [chunk for chunk in (body[:middle], body[middle:]) if chunk]
    return b"".join(b"%x\r\n%s\r\n" % (len(chunk), chunk) for chunk in [*chunks, b""])


def read_line(stream: BufferedIOBase) -> str:
    data = stream.readline()
    if not data.endswith(b"\n"):
        raise ConnectionError("closed within a line")
    return data.decode("latin-1").rstrip("\r\n")


def read_exactly(stream: BufferedIOBase, size: int) -> bytes:
    data = stream.read(size)
    if len(data) < size:
        raise ConnectionError("closed within a body")
    return data
