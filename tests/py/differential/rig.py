"""What a configuration refers to: ports, backends, a resolver, a certificate and passwords. All is on loopback."""

import base64
import contextlib
import hashlib
import socket
import socketserver
import ssl
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from .backends import Backend, Names, Received

PASSWORDS = {"alice": "wonderland", "bob": "builder"}


class Rig:
    """Serves one case at a time. The two proxies take turns on the same ports, so both get the very same file."""

    def __init__(self, berthgate: Path, directory: Path, stack: contextlib.ExitStack):
        self.berthgate = berthgate
        self.directory = directory
        self.stack = stack
        self.received: list[Received] = []
        self.public_ports: dict[str, int] = {}
        self.ports = [self.reserve_port() for _ in range(2)]
        self.admin_port = self.reserve_port()
        self.closed_port = self.reserve_port()
        self.certificate, self.key = make_certificate(directory)
        self.password_files = [write_password(directory, user) for user in PASSWORDS]

        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.certificate, self.key)
        self.backend_ports = [self.add_backend(name) for name in ("one", "two", "three")]
        self.pool_ports = [self.add_backend("pool") for _ in range(2)]
        self.tls_backend_port = self.add_backend("tls", tls)
        self.resolver_port = self.serve(socketserver.UDPServer(("127.0.0.1", 0), Names))

    def reserve_port(self) -> int:
        """Linux gives a bound port to nobody who asks for a free one, but lets a proxy that names it listen there."""
        holder = self.stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return int(holder.getsockname()[1])

    def add_backend(self, name: str, tls: ssl.SSLContext | None = None) -> int:
        """Backends of one name cannot be told apart, since a proxy may pick any member of a pool."""
        backend = Backend(name, self.received, tls)
        backend.public_port = self.public_ports.setdefault(name, backend.public_port)
        return self.serve(backend)

    def serve(self, server: socketserver.TCPServer) -> int:
        self.stack.enter_context(server)
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        self.stack.callback(server.shutdown)
        return server.server_address[1]


@contextlib.contextmanager
def open_rig(berthgate: Path) -> Iterator[Rig]:
    with contextlib.ExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory(prefix="differential-"))
        yield Rig(berthgate, Path(directory), stack)


def make_certificate(directory: Path) -> tuple[Path, Path]:
    certificate = directory / "certificate.pem"
    key = directory / "key.pem"
    command = "openssl req -x509 -newkey rsa:2048 -nodes -days 2 -subj /CN=example.com"
    names = "subjectAltName=DNS:example.com,DNS:*.example.com"
    subprocess.run(
        [*command.split(), "-addext", names, "-out", certificate, "-keyout", key], check=True, capture_output=True
    )
    return certificate, key


def write_password(directory: Path, user: str) -> Path:
    digest = base64.b64encode(hashlib.sha1(PASSWORDS[user].encode()).digest()).decode()
    file = directory / f"{user}.htpasswd"
    file.write_text(f"{user}:{{SHA}}{digest}\n")
    return file
