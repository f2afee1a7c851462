"""The limits on clients, backends and the admin port."""

import json
import resource
import select
import socket
import subprocess
import time
from contextlib import suppress

import pytest
from login_rig import eventually, send
from test_limits_rig import (
    KIB,
    MIB,
    OPENING,
    PORTS,
    Streams,
    Stub,
    address_of,
    ask,
    closed_after_the_test,  # noqa: F401
    connect,
    head_block,
    head_frames,
    one_is_refused_and_the_rest_wait,
    one_route,
    port,
    read_until,
    run_until_ready,  # noqa: F401
    status_of,
    takes,
    takes_long,
)

GET = b"GET / HTTP/1.1\r\nHost: app.test\r\n\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"
UPGRADE = b"Connection: Upgrade\r\nUpgrade: websocket"
RESPOND = [{"respond": {"status": 200, "body": "ok"}}]
both_drivers = pytest.mark.parametrize("express", [True, False], ids=["express", "full"])


def with_fields(head: bytes, count: int) -> bytes:
    """`head` has one field."""
    return head[:-2] + b"".join(b"X-%d: x\r\n" % at for at in range(count - 1)) + b"\r\n"


def with_size(head: bytes, size: int) -> bytes:
    return (head[:-2] + b"X-Pad: ").ljust(size - 4, b"x") + b"\r\n\r\n"


def accept(backend: socket.socket) -> socket.socket:
    origin, _ = backend.accept()
    origin.settimeout(15)
    read_until(origin, b"\r\n\r\n")
    return origin


def last_log_line(gate) -> dict:
    eventually(lambda: gate.stdout.read_text().endswith("\n"))
    return json.loads(gate.stdout.read_text().splitlines()[-1])


@both_drivers
def test_a_head_at_its_limits_reaches_the_backend(run, held, express):
    backend = held(port(8))
    gate = run(express=express, **one_route(address_of(backend)))
    for head in (with_size(GET, 64 * KIB), with_fields(GET, 200)):
        with connect(gate.address, head) as client, accept(backend) as origin:
            origin.sendall(OK.replace(b"OK\r\n", b"OK\r\nConnection: close\r\n"))
            assert status_of(client) == 200
    assert ask(gate.address, with_size(GET, 64 * KIB + 1)) == 431
    assert ask(gate.address, with_fields(GET, 201)) == 431


def test_a_target_over_64_kib_gets_414(run):
    gate = run(routes=RESPOND)
    for length, status in [(64 * KIB, 431), (64 * KIB + 1, 414)]:
        assert ask(gate.address, GET.replace(b"/", b"/" + b"t" * (length - 1), 1)) == status


def test_a_host_may_have_254_bytes(run):
    gate = run(routes=RESPOND)
    assert [ask(gate.address, GET.replace(b"app.test", b"h" * it + b".")) for it in (253, 254)] == [200, 400]


def test_a_content_length_may_have_18_digits(run):
    gate = run(routes=RESPOND)
    heads = [GET[:-2] + b"Content-Length: " + b"9" * digits + b"\r\n\r\n" for digits in (18, 19)]
    assert [ask(gate.address, head) for head in heads] == [200, 400]


CHUNKED = b"POST / HTTP/1.1\r\nHost: app.test\r\nTransfer-Encoding: chunked\r\n\r\n"
LONG_LINES = {
    "size line": lambda size: b"1;".ljust(size - 2, b"x") + b"\r\nx\r\n0\r\n\r\n",
    "trailers": lambda size: b"0\r\nX-Pad: ".ljust(size - 4, b"x") + b"\r\n\r\n",
}


@pytest.mark.parametrize("body", LONG_LINES.values(), ids=LONG_LINES)
@pytest.mark.parametrize("first", [32 * KIB, 7 * KIB], ids=["whole", "in two"])
def test_chunk_lines_and_trailers_may_have_8_kib(run, held, body, first):
    backend = held(port(8))
    gate = run(**one_route(address_of(backend)))
    assert ask(gate.address, CHUNKED + body(8 * KIB + 1)) == 400
    client = held(connect(gate.address, CHUNKED + body(8 * KIB)[:first]))
    origin = held(backend.accept()[0])
    time.sleep(0.3)
    client.sendall(body(8 * KIB)[first:])
    origin.settimeout(15)
    # Trailers arrive whole, and chunk extensions not at all.
    end = b"x\r\n\r\n" if body(8 * KIB).endswith(b"x\r\n\r\n") else b"0\r\n\r\n"
    assert read_until(origin, end).endswith(end)
    origin.sendall(OK)
    assert status_of(client) == 200


def test_a_proxy_v1_header_may_have_107_bytes(run):
    gate = run(routes=RESPOND, listeners=[{"proxy_protocol": True}])
    lines = [b"PROXY UNKNOWN ".ljust(size - 2, b"x") + b"\r\n" for size in (107, 108)]
    assert [ask(gate.address, line + GET) for line in lines] == [200, None]


def test_an_http2_head_must_stay_under_64_kib(run):
    gate = run(routes=RESPOND)
    # HTTP/2 counts each field as its name, its value and 32 bytes.
    others = len(":methodGET:schemehttp:authorityapp.test:path/x-pad") + 5 * 32
    with Streams(gate.address, 1, headers={"x-pad": "x" * (64 * KIB - others - 1)}) as streams:
        assert [stream.body for stream in streams.within(10)] == [b"ok"]
    with Streams(gate.address, 1, headers={"x-pad": "x" * (64 * KIB - others)}) as streams:
        huffman_431 = b"\x69\x90\xff"
        assert [huffman_431 in stream.head for stream in streams.within(10)] == [True]


def test_an_http2_connection_ends_with_its_32nd_malformed_request(run):
    gate = run(routes=RESPOND)
    for count, served in [(31, True), (32, False)]:
        blocks = [head_block({"host": "other.test"})] * count + [head_block({})]
        frames = b"".join(head_frames(2 * at + 1, block) for at, block in enumerate(blocks))
        with connect(gate.address, OPENING + frames) as client:
            assert (b"ok" in read_until(client, b"ok")) == served


def test_an_http2_connection_has_256_streams(run, held):
    gate = run(**one_route(address_of(held(port(512)))))
    with Streams(gate.address, 257, each=257) as streams:
        refused_stream = 7
        assert [stream.reset for stream in streams.within(2)] == [refused_stream]


@both_drivers
def test_a_response_head_has_limits(run, held, express):
    backend = held(port(8))
    gate = run(express=express, **one_route(address_of(backend)))
    size = MIB - 1
    cases = [(with_fields(OK, 256), 200), (with_fields(OK, 257), 502), (with_size(OK, size), 200)]
    for head, status in [*cases, (with_size(OK, size + 1), 502)]:
        client = held(connect(gate.address, GET))
        with accept(backend) as origin:
            try:
                origin.sendall(head)
            except ConnectionError:
                assert status == 502
            assert status_of(client) == status, len(head)


def test_a_tls_handshake_has_10_seconds(start):
    demo = start("demo", *PORTS)
    with takes(10), connect(demo.listeners[1], b"\x16\x03\x01") as client:
        read_until(client)


@pytest.mark.parametrize(
    ("sent", "seconds", "answer"),
    [(b"", 30, b""), (GET[:-2], 30, b"HTTP/1.1 408"), (GET, 300, b"HTTP/1.1 200"), (OPENING[:24], 300, b"\0")],
    ids=["nothing", "half a head", "idle", "HTTP/2 preface"],
)
def test_a_silent_client_is_closed(run, clock, sent, seconds, answer):
    gate = run(env=clock.env, routes=RESPOND)
    with takes_long(clock, seconds) as skip, connect(gate.address, sent) as client:
        skip()
        assert read_until(client).startswith(answer)


@both_drivers
@pytest.mark.parametrize(
    ("asked", "begun", "seconds", "status"),
    [
        (b"", b"", 60, b"504"),
        (b"Content-Type: application/grpc\r\n", b"", 60, b"504"),
        (b"Content-Type: application/grpc\r\nContent-Length: 1\r\n", b"", 60, b"408"),
        (b"", b"200 OK\r\nContent-Length: 1\r\nContent-Type: application/grpc", 3600, b"200"),
        (b"Content-Length: 1\r\n", b"", 60, b"408"),
        (b"", b"200 OK\r\nContent-Length: 1", 60, b"200"),
        (b"", b"200 OK\r\nContent-Length: 1\r\nContent-Type: text/event-stream", 3600, b"200"),
        (UPGRADE + b"\r\n", b"101 Switching Protocols\r\n" + UPGRADE, 3600, b"101"),
    ],
    ids=["head", "head, called gRPC", "upload, called gRPC", "gRPC response", "upload", "body", "events", "WebSocket"],
)
def test_a_silent_exchange_is_ended(run, held, clock, express, asked, begun, seconds, status):
    backend = held(port(8))
    gate = run(env=clock.env, express=express, **one_route(address_of(backend)))
    with takes_long(clock, seconds) as skip:
        client = held(connect(gate.address, GET[:-2] + asked + b"\r\n"))
        origin = held(accept(backend))
        origin.sendall(begun and b"HTTP/1.1 %b\r\n\r\n" % begun)
        skip()
        read_until(origin)
    assert read_until(client, b"\r\n").split()[1] == status


@both_drivers
def test_an_idle_connection_to_a_backend_is_kept_for_50_seconds(run, held, clock, express):
    backend = held(port(8))
    gate = run(env=clock.env, express=express, **one_route(address_of(backend)))
    with takes_long(clock, 50) as skip, connect(gate.address, GET), accept(backend) as origin:
        origin.sendall(OK)
        skip()
        assert read_until(origin) == b""


def test_a_drain_has_25_seconds(run, held, clock):
    backend = held(port(8))
    gate = run(env=clock.env, **one_route(address_of(backend)))
    held(connect(gate.address, GET))
    held(accept(backend))
    with takes_long(clock, 25) as skip:
        gate.process.terminate()
        skip()
        gate.process.wait(15)


@both_drivers
def test_a_client_that_has_closed_its_side_gets_1_second_of_silence(run, held, express):
    backend = held(port(8))
    client = held(connect(run(express=express, **one_route(address_of(backend))).address))
    with takes(1):
        client.sendall(GET)
        held(accept(backend))
        client.shutdown(socket.SHUT_WR)
        assert read_until(client) == b""


def test_a_websocket_that_one_side_has_closed_gets_5_seconds_of_silence(run, held):
    backend, upgrade = held(port(8)), UPGRADE + b"\r\n\r\n"
    client = held(connect(run(**one_route(address_of(backend))).address, GET[:-2] + upgrade))
    held(accept(backend)).sendall(b"HTTP/1.1 101 Switching Protocols\r\n" + upgrade)
    read_until(client, b"\r\n\r\n")
    with takes(5):
        client.shutdown(socket.SHUT_WR)
        assert read_until(client) == b""


def test_max_connections_follows_the_limit_on_open_files(run):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    files = max(soft, MIB if hard == resource.RLIM_INFINITY else min(hard, MIB))
    metrics = send(run(routes=RESPOND).admin, "http://localhost/metrics").text
    assert f"berthgate_max_connections {(files - 256) * 2 // 5}\n" in metrics


def test_a_crowd_waits_in_the_backlog_until_idle_connections_have_had_3_seconds(run, held):
    gate = run(routes=RESPOND, max_connections=8)
    with takes(3):
        idle = [held(connect(gate.address)) for _ in range(8 + 2 + 32 - 1)]
        # An unread byte, sent in one piece with the request, keeps the last one open for a second after its answer.
        last, waiting = held(connect(gate.address, GET + b"G")), held(connect(gate.address, GET))
        assert status_of(last) == 503
        assert select.select([waiting], [], [], 0.3)[0] == []
        assert read_until(idle[0]) == b""
    assert status_of(waiting) in (200, 503)


def test_a_worker_keeps_256_connections_to_a_backend(run, held):
    backend = held(port(512))
    gate = run(**one_route(address_of(backend)))
    clients = [held(connect(gate.address, GET)) for _ in range(257)]
    origins = [held(accept(backend)) for _ in clients]
    closed = select.poll()
    for origin in origins:
        origin.sendall(OK)
        closed.register(origin, select.POLLIN)
    assert {status_of(client) for client in clients} == {200}
    time.sleep(0.2)
    assert len(closed.poll(5000)) == 1


@both_drivers
def test_a_request_gets_64_tries(run, held, express):
    gate = run(express=express, **one_route(*(address_of(held(port())) for _ in range(65))))
    assert (ask(gate.address, GET), last_log_line(gate)["tries"]) == (502, 64)


@both_drivers
def test_a_request_gets_3_replays(run, held, express):
    gate = run(express=express, **one_route(*(held(Stub(lambda _: None)).address for _ in range(5))))
    assert (ask(gate.address, GET), last_log_line(gate)["tries"]) == (502, 4)


@both_drivers
def test_a_request_gets_4_connect_timeouts(run, held, express):
    full = [address_of(held(port(0))) for _ in range(5)]
    for address in full:
        held(connect(address))
    gate = run(express=express, **one_route(*full, route={"timeouts": {"connect": "100ms"}}))
    assert (ask(gate.address, GET), last_log_line(gate)["tries"]) == (504, 4)


@both_drivers
@pytest.mark.parametrize(("size", "status"), [(64 * KIB, 200), (64 * KIB + 1, 502)])
def test_64_kib_of_a_body_are_kept_for_a_replay(run, held, express, size, status):
    backend = held(port(8))
    other = held(port(8))
    gate = run(express=express, **one_route(address_of(backend), address_of(other)))
    head = b"PUT / HTTP/1.1\r\nHost: app.test\r\nContent-Length: %d\r\n\r\n" % size
    client = held(connect(gate.address, head + b"END".rjust(size, b"x")))
    for answer in (b"", OK)[: 2 if status == 200 else 1]:
        with select.select([backend, other], [], [], 10)[0][0].accept()[0] as origin:
            assert read_until(origin, b"END").endswith(b"END".rjust(size, b"x"))
            origin.sendall(answer)
    assert status_of(client) == status


def test_100_requests_wait_2_seconds_at_max_requests(run, held):
    backend = held(port(8))
    gate = run(**one_route(address_of(backend), max_requests=1))
    held(connect(gate.address, GET))
    held(accept(backend))
    one_is_refused_and_the_rest_wait(Streams(gate.address, 101), 2, b"no room", b"no room")


def test_a_request_waits_1_second_for_a_name_to_be_resolved_again(run, held):
    closed = held(port())
    upstreams = {"app": {"dns": "localhost", "port": closed.getsockname()[1]}}
    gate = run(resolvers=[address_of(closed)], upstreams=upstreams, routes=[{"upstream": "app"}])
    with takes(1):
        assert ask(gate.address, GET) == 502


def test_1000_requests_wait_for_a_name_to_be_resolved_again(run, held, clock):
    closed = held(port())
    upstreams = {"app": {"dns": "localhost", "port": closed.getsockname()[1]}}
    # A slow clock gives all of them the time to arrive within the one second.
    gate = run(env=clock.slowed(0.1), resolvers=[address_of(closed)], upstreams=upstreams, routes=[{"upstream": "app"}])
    with Streams(gate.address, 1001) as streams:
        assert len(streams.within(4)) == 1


def test_a_head_on_the_admin_port_has_5_seconds(run):
    gate = run(routes=RESPOND)
    with takes(5), connect(gate.admin, GET[:-2]) as client:
        read_until(client)


def test_a_connection_to_the_admin_port_has_300_seconds(run, clock):
    gate, served = run(env=clock.env, routes=RESPOND), 0
    with connect(gate.admin) as client, suppress(ConnectionError):
        while clock.ahead < 320:
            client.sendall(GET.replace(b"/", b"/healthz", 1))
            if not read_until(client, b"ok\n"):
                break
            served = clock.ahead
            clock.skip(2)
    assert 290 <= served <= 300


def test_a_command_waits_4_seconds_for_the_admin_port(berthgate, clean_env, held):
    with takes(4):
        command = [berthgate, "healthcheck", "--admin", address_of(held(port(8)))]
        assert subprocess.run(command, env=clean_env, capture_output=True).returncode == 1
