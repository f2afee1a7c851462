"""A WebSocket origin, run as a process of its own: `websocket_echo PORT`.

It echoes frames of up to 125 bytes with one read and one write. A WebSocket library would cost several times what
the proxy does, and leave the proxy idle. It refuses an upgrade that lacks a forwarding header.
"""

import base64
import hashlib
import select
import socket
import sys

from benches.harness.sandbox import LOOPBACK
from benches.load.http1 import header, read_head
from benches.proxies.features import FORWARDED

ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
# Two bytes of type and length, and four of mask.
FRAME_HEAD = 6


def main(port: int) -> None:
    listener = socket.create_server((LOOPBACK, port), backlog=512)
    poller = select.epoll()
    poller.register(listener, select.EPOLLIN)
    connections: dict[int, socket.socket] = {}
    upgraded: set[int] = set()
    while True:
        for descriptor, _ in poller.poll():
            if descriptor not in connections:
                accepted, _ = listener.accept()
                connections[accepted.fileno()] = accepted
                poller.register(accepted, select.EPOLLIN)
                continue
            try:
                if descriptor in upgraded:
                    _echo(connections[descriptor])
                else:
                    _upgrade(connections[descriptor])
                    upgraded.add(descriptor)
            except ConnectionError:
                upgraded.discard(descriptor)
                connections.pop(descriptor).close()


def _upgrade(connection: socket.socket) -> None:
    with connection.makefile("rb") as stream:
        head = read_head(stream)
    if not all(header(head, name) for name in ("Upgrade", "Sec-WebSocket-Key", *FORWARDED)):
        connection.sendall(b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
        raise ConnectionError("the upgrade lacks a header")
    digest = hashlib.sha1((header(head, "Sec-WebSocket-Key") + ACCEPT_SUFFIX).encode()).digest()
    connection.sendall(
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Accept: %s\r\n\r\n" % base64.b64encode(digest)
    )


def _echo(connection: socket.socket) -> None:
    frame = connection.recv(256)
    length = len(frame) - FRAME_HEAD
    if length < 0 or length != frame[1] & 0x7F:
        raise ConnectionError("the connection closed, or did not send exactly one frame")
    mask = (frame[2:FRAME_HEAD] * 32)[:length]
    message = int.from_bytes(frame[FRAME_HEAD:]) ^ int.from_bytes(mask)
    connection.sendall(bytes((frame[0], length)) + message.to_bytes(length))


if __name__ == "__main__":
    main(int(sys.argv[1]))
