"""A gRPC echo over raw bytes: `serve ADDRESS` runs the server, and the other commands check it."""

import os
import queue
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc


def say(request, context):
    context.set_trailing_metadata([("x-trailer", "kept")])
    return request


def fail(_request, context):
    context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")


def die(requests, _context):
    yield next(requests)
    next(requests)
    os._exit(1)


def hang(_request, context):
    ended = threading.Event()
    context.add_callback(ended.set)
    ended.wait()
    return b""


def stall(request, context):
    yield request
    hang(request, context)


def serve(address):
    methods = {
        "Say": grpc.unary_unary_rpc_method_handler(say),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Die": grpc.stream_stream_rpc_method_handler(die),
        "Hang": grpc.unary_unary_rpc_method_handler(hang),
        "Stall": grpc.unary_stream_rpc_method_handler(stall),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _context: requests),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("echo.Echo", methods)])
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination(timeout=120)


def connect(address):
    return grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)])


def call(address):
    channel = connect(address)

    large = bytes(range(256)) * 4096
    reply, finished = channel.unary_unary("/echo.Echo/Say").with_call(large, timeout=15)
    assert reply == large
    assert ("x-trailer", "kept") in finished.trailing_metadata()

    outbox = queue.Queue()
    replies = channel.stream_stream("/echo.Echo/Chat")(iter(outbox.get, None), timeout=15)
    for message in (b"one", b"two", b"three"):
        outbox.put(message)
        assert next(replies) == message
    outbox.put(None)
    assert list(replies) == []

    for method, code in (
        ("/echo.Echo/Fail", grpc.StatusCode.NOT_FOUND),
        ("/no.Route/Say", grpc.StatusCode.UNIMPLEMENTED),
    ):
        got = channel.unary_unary(method).future(b"", timeout=15).code()
        assert got == code, (method, got)


def outlive(address):
    outbox = queue.Queue()
    replies = connect(address).stream_stream("/echo.Echo/Die")(iter(outbox.get, None), timeout=15)
    outbox.put(b"one")
    assert next(replies) == b"one"
    outbox.put(b"two")
    assert replies.code() == grpc.StatusCode.UNAVAILABLE, (replies.code(), replies.details())
    outbox.put(None)


def wait(address):
    """The calls have no deadline of their own, so only the proxy can say that one has passed."""
    channel = connect(address)
    unanswered = channel.unary_unary("/echo.Echo/Hang").future(b"")
    replies = channel.unary_stream("/echo.Echo/Stall")(b"one")
    assert next(replies) == b"one"
    for ended in (unanswered, replies):
        assert ended.code() == grpc.StatusCode.DEADLINE_EXCEEDED, (ended.code(), ended.details())


{"serve": serve, "call": call, "outlive": outlive, "wait": wait}[sys.argv[1]](sys.argv[2])
