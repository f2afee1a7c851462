"""The application for grpcio, with its server: `grpc_server ADDRESS PORT`."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc  # type: ignore[import-untyped]

from benches.backends.apps.work import WORK_SECONDS, record

THREADS = 16


def say(message: bytes, _context: object) -> bytes:
    record(message)
    time.sleep(WORK_SECONDS)
    return b"ok"


def main(address: str, port: str) -> None:
    handler = grpc.method_handlers_generic_handler("bench.Echo", {"Say": grpc.unary_unary_rpc_method_handler(say)})
    server = grpc.server(ThreadPoolExecutor(THREADS), [handler])
    server.add_insecure_port(f"{address}:{port}")
    server.start()
    server.wait_for_termination()


if __name__ == "__main__":
    main(*sys.argv[1:])
