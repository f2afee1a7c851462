"""Fills fuzz/corpus from the inputs of the tests, and writes each target a dictionary of its source's literals."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CORPUS = ROOT / "fuzz/corpus"
V2 = b"\r\n\r\n\0\r\nQUIT\n"
CHUNKED = b"Transfer-Encoding: chunked\r\n\r\n5;a=b\r\nhello\r\n0\r\nSum: 1\r\n\r\n"
SOURCES = {
    "request": ["src/http/parse/request.rs", "src/http/chunked.rs", "src/http/fields.rs", "src/filters/request*.rs"],
    "response": ["src/http/parse/response.rs", "src/http/fields.rs", "src/filters/response_headers.rs"],
    "preamble": ["src/server/preamble.rs", "tests/it/proxy_protocol.rs"],
    "path": ["src/http/path.rs"],
    "config": ["src/config/*.rs"],
    "import": ["src/import/**/*.rs"],
}


def main() -> None:
    tests = list(literals("tests/it/**/*.rs", "src/http/*.rs", "src/server/*.rs", "src/config/tests.rs"))
    paths = [text for text in tests if text.startswith(b"/") and b" " not in text]
    fields = [text.strip() + b"\r\n" for text in tests if re.match(rb"[A-Z][\w-]+: ", text)]

    routed = [
        b"/admin",
        b"/strip/a",
        b"/prefix/a",
        b"/regex/a",
        b"/redirect",
        b"/respond",
        b"http://a.example.com/?c=d",
    ]
    requests = [text for text in tests if re.match(rb"\S+ \S+ HTTP/", text)]
    requests += [b"GET %s HTTP/1.1\r\nHost: a\r\nCookie: a=b\r\n\r\n" % path for path in paths + routed]
    requests += [b"GET / HTTP/1.1\r\nHost: a\r\n%s\r\n" % field for field in [*fields, CHUNKED]]
    write("request", requests, b"\x06\0", b"\x10\1")

    responses = [text for text in tests if text.startswith(b"HTTP/")]
    own = [CHUNKED, b"Location: http://127.0.0.1:3/a\r\n", b"Keep-Alive: timeout=5\r\n"]
    write("response", responses + [b"HTTP/1.1 200 OK\r\n%s\r\n" % field for field in fields + own], b"\x06\x06")

    headers = [V2 + bytes([0x21, kind, 0, size, *range(size)]) for kind, size in [(0x11, 12), (0x21, 36), (0x31, 216)]]
    headers += [b"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", b"PROXY TCP6 ::1 ::2 1 2\r\n", b"PROXY UNKNOWN\r\n"]
    write("preamble", headers + [text for text in tests if text.startswith((b"PROXY", V2))], b"")
    write("path", paths, b"")

    tags = [key + b"=" + value for key, value in pairwise(tests) if key.startswith(b"berthgate.")]
    write("config", [b"host-header=a.test;" + text for text in tags], b"\0")
    sections = [section for text in files("conf/*.yaml") for section in [text, *text.split(b"\n\n")]]
    write("config", sections + [text for text in tests if re.search(rb"(routes|upstreams):", text)], b"\1")

    scripts = b"".join(files("tests/py/test_import*.py"))
    quoted = [unescape(long or short) for long, short in re.findall(rb'(?s:"""(.*?)""")|"(.*?)"', scripts)]
    blocks = [text if b"server {" in text else b"server { %s }" % text for text in quoted if b";" in text]
    included = b"server { include conf.d/*.conf; }\flocation / { return 204; }"
    write("import", [*files("tests/nginx/**/*.conf"), *blocks, included], b"\0")
    mirage = [text for text in literals("tests/it/import_mirage.rs") if b": " in text]
    write("import", [*files("tests/mirage/full.yaml"), *mirage], b"\1", b"\7")

    for target, sources in SOURCES.items():
        words = {word for word in literals(*sources) if 1 < len(word) <= 32}
        words |= set(re.findall(rb"pub (\w+):", b"".join(files(*sources)))) if target == "config" else set()
        lines = ['"' + "".join(f"\\x{byte:02x}" for byte in word) + '"\n' for word in sorted(words)]
        (CORPUS / f"{target}.dict").write_text("".join(lines))


def files(*patterns: str) -> Iterator[bytes]:
    return (path.read_bytes() for pattern in patterns for path in ROOT.glob(pattern))


def literals(*patterns: str) -> Iterator[bytes]:
    """The string literals of Rust files."""
    for source in files(*patterns):
        for raw, plain in re.findall(rb"""(?s)'\\?"'|r#"(.*?)"#|"((?:[^"\\]|\\.)*)\"""", source):
            yield raw or unescape(plain)


def unescape(text: bytes) -> bytes:
    def meaning(escape: re.Match[bytes]) -> bytes:
        if escape[1]:
            return bytes.fromhex(escape[1].decode())
        return {b"r": b"\r", b"n": b"\n", b"t": b"\t", b"0": b"\0"}.get(escape[2], escape[2] or b"")

    return re.sub(rb"\\(?:x([0-9a-fA-F]{2})|(.)|\n\s*)", meaning, text)


def write(target: str, seeds: Iterable[bytes], *endings: bytes) -> None:
    """An ending holds the choices that a target reads from its input's last bytes."""
    (CORPUS / target).mkdir(parents=True, exist_ok=True)
    for seed in (seed + ending for seed in seeds for ending in endings):
        (CORPUS / target / hashlib.sha1(seed).hexdigest()).write_bytes(seed)


if __name__ == "__main__":
    main()
