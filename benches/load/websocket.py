"""A WebSocket load generator, run as a process of its own: `websocket PORT CONNECTIONS SECONDS`.

Each connection sends a message, waits for its echo, and sends it again. At the end it prints the number of echoes.
A wrong echo ends it with an error.
"""

import select
import socket
import sys
import time

from benches.harness.sandbox import BenchError
from benches.load.http1 import Request, connect, exchange, header

MESSAGE = b'{"type":"cursor","room":"design-review","user":4711,"x":64,"y":8}'
MASK = b"\x37\xfa\x21\x3d"
FINAL_TEXT = 0x81
MASKED = 0x80
# The example of RFC 6455.
KEY = "dGhlIHNhbXBsZSBub25jZQ=="
ACCEPT = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
UPGRADE = {"Connection": "Upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13", "Sec-WebSocket-Key": KEY}


def main(port: int, count: int, seconds: int) -> None:
    deadline = time.monotonic() + seconds
    masked = bytes(byte ^ MASK[position % 4] for position, byte in enumerate(MESSAGE))
    frame = bytes([FINAL_TEXT, MASKED | len(MESSAGE)]) + MASK + masked
    echo = bytes([FINAL_TEXT, len(MESSAGE)]) + MESSAGE
    connections = {connection.fileno(): connection for connection in (_open(port) for _ in range(count))}
    poller = select.epoll()
    for connection in connections.values():
        poller.register(connection, select.EPOLLIN)
        connection.sendall(frame)
    echoes = 0
    while time.monotonic() < deadline:
        for descriptor, _ in poller.poll(1):
            connection = connections[descriptor]
            received = connection.recv(len(echo), socket.MSG_WAITALL)
            if received != echo:
                raise BenchError(f"the echo was {received!r}")
            echoes += 1
            connection.sendall(frame)
    print(echoes)


def _open(port: int) -> socket.socket:
    connection = connect(port, None)
    response = exchange(connection, Request("/socket").with_headers(UPGRADE).encode())
    if response.status != 101 or header(response.head, "Sec-WebSocket-Accept") != ACCEPT:
        raise BenchError(f"the upgrade was answered with\n{response.head.decode()}")
    # With a timeout, Python would poll before each read and write.
    connection.settimeout(None)
    return connection


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
