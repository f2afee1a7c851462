"""Programs that we did not write, against a TLS listener."""

import json
import queue
import socket
import ssl
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection

import browser
import grpc
import pytest
from acme_ca import LOOPBACK, eventually, fetch, program
from acme_pki import make_identity
from servers import Echo
from websockets.sync.client import connect
from websockets.sync.server import serve

HOST = "app.example.test"
OTHER_HOST = "other.example.test"
LARGE = bytes(range(256)) * 5000


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    return make_identity(tmp_path_factory.mktemp("tls"), "*.example.test")


@pytest.fixture(scope="module")
def http_backend():
    with Echo() as server:
        yield server.server_port


@pytest.fixture(scope="module")
def websocket_backend():
    def echo(connection):
        for message in connection:
            connection.send(message)

    with serve(echo, LOOPBACK, 0, max_size=None) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.socket.getsockname()[1]


@pytest.fixture(scope="module")
def grpc_backend():
    def say(request, context):
        context.set_trailing_metadata([("x-trailer", "kept")])
        return request

    methods = {
        "Say": grpc.unary_unary_rpc_method_handler(say),
        "Fail": grpc.unary_unary_rpc_method_handler(lambda _, context: context.abort(grpc.StatusCode.NOT_FOUND, "no")),
        "Chat": grpc.stream_stream_rpc_method_handler(lambda requests, _context: requests),
    }
    server = grpc.server(ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("echo.Echo", methods)])
    port = server.add_insecure_port(f"{LOOPBACK}:0")
    server.start()
    yield port
    server.stop(None).wait()


@pytest.fixture(scope="module", params=[True, False], ids=["express", "pingora"])
def port(request, start_for_module, identity, http_backend, websocket_backend, grpc_backend):
    """Of the TLS listener."""
    config = {
        "threads": 1,
        "express": request.param,
        "listeners": [{"address": f"{LOOPBACK}:0", "tls": True}],
        "admin": {"address": f"{LOOPBACK}:0"},
        "certificates": [{"cert_file": str(identity.cert_file), "key_file": str(identity.key_file)}],
        "upstreams": {
            "web": {"servers": [f"{LOOPBACK}:{http_backend}"]},
            "chat": {"servers": [f"{LOOPBACK}:{websocket_backend}"]},
            "grpc": {"servers": [f"{LOOPBACK}:{grpc_backend}"], "protocol": "h2c"},
        },
        "routes": [
            {"host": OTHER_HOST, "respond": {"body": "the other host"}},
            {"path": "/chat", "upstream": "chat"},
            {"path": "/echo.Echo", "upstream": "grpc"},
            {"upstream": "web"},
        ],
    }
    instance = start_for_module("run", "--config-yaml", json.dumps(config))
    eventually("it is ready", lambda: fetch(HTTPConnection(instance.admin, timeout=10), "/readyz")[0].status == 200)
    return int(instance.address.rpartition(":")[2])


@pytest.fixture
def run(clean_env):
    def run(name, *args, stdin=b""):
        ran = subprocess.run([program(name), *args], input=stdin, capture_output=True, env=clean_env, timeout=30)
        assert ran.returncode == 0, ran.stderr.decode(errors="replace")
        return ran

    return run


@pytest.fixture
def curl(run, identity, port):
    def curl(*args, path="/", stdin=b""):
        reach = ["--cacert", identity.ca_file, "--resolve", f"{HOST}:{port}:{LOOPBACK}", f"https://{HOST}:{port}{path}"]
        return run("curl", "-q", "-fsS", "-w", "%{stderr}%{http_version}", *args, *reach, stdin=stdin)

    return curl


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_curl_uploads_and_downloads(curl, version):
    ran = curl(f"--http{version}", "--data-binary", "@-", path="/body", stdin=LARGE)
    assert ran.stderr.decode() == version
    assert ran.stdout == LARGE


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_the_backend_is_told_of_https(curl, port, version):
    seen = json.loads(curl(f"--http{version}").stdout)
    assert (seen["host"], seen["x-forwarded-proto"]) == (f"{HOST}:{port}", "https")


def test_cookies_split_by_http2_arrive_as_one_header(curl):
    seen = json.loads(curl("--http2", "-H", "Cookie: a=1", "-H", "Cookie: b=2").stdout)
    assert seen["cookie"] == "a=1; b=2"


@pytest.mark.parametrize("version", ["1.2", "1.3"])
def test_openssl_connects_and_resumes(run, identity, port, tmp_path, version):
    # With -ign_eof it reads to the end, and fails unless that is marked by close_notify.
    options = ["-connect", f"{LOOPBACK}:{port}", f"-tls{version.replace('.', '_')}", "-alpn", "http/1.1", "-ign_eof"]
    options += ["-servername", HOST, "-verify_hostname", HOST, "-CAfile", identity.ca_file, "-verify_return_error"]
    request = f"GET / HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\n\r\n".encode()
    for flag, session in (("-sess_out", "New"), ("-sess_in", "Reused")):
        printed = run("openssl", "s_client", *options, flag, tmp_path / "session", stdin=request).stdout.decode(
            "latin-1"
        )
        assert f"{session}, TLSv{version}," in printed
        assert "ALPN protocol: http/1.1" in printed
        assert "HTTP/1.1 200 OK" in printed


@pytest.mark.parametrize(("options", "protocol"), [(["-m8"], "h2"), (["--h1"], "http/1.1")], ids=["h2", "h1"])
def test_h2load_has_every_request_answered(run, port, options, protocol):
    printed = run("h2load", "-n400", "-c4", *options, f"https://{LOOPBACK}:{port}/").stdout.decode()
    assert f"Application protocol: {protocol}" in printed
    assert "400 succeeded, 0 failed, 0 errored" in printed
    assert "400 2xx" in printed


def test_grpc_calls_streams_and_fails(identity, port):
    trust = grpc.ssl_channel_credentials(identity.ca_file.read_bytes())
    options = [("grpc.enable_http_proxy", 0), ("grpc.ssl_target_name_override", HOST)]
    with grpc.secure_channel(f"ipv4:{LOOPBACK}:{port}", trust, options) as channel:
        reply, call = channel.unary_unary("/echo.Echo/Say").with_call(LARGE, timeout=15)
        assert reply == LARGE
        assert ("x-trailer", "kept") in call.trailing_metadata()

        outbox = queue.Queue()
        replies = channel.stream_stream("/echo.Echo/Chat")(iter(outbox.get, None), timeout=15)
        for message in (b"one", b"two"):
            outbox.put(message)
            assert next(replies) == message
        outbox.put(None)
        assert list(replies) == []

        assert channel.unary_unary("/echo.Echo/Fail").future(b"", timeout=15).code() == grpc.StatusCode.NOT_FOUND


def test_a_websocket_talks_and_closes_cleanly(identity, port):
    trust = ssl.create_default_context(cafile=identity.ca_file)
    plain = socket.create_connection((LOOPBACK, port))
    with connect(f"wss://{HOST}/chat", sock=plain, ssl=trust, max_size=None, compression=None) as client:
        for message in ("text", LARGE):
            client.send(message)
            assert client.recv(timeout=15) == message
        assert client.ping().wait(15)
    assert client.protocol.close_code == 1000


@pytest.fixture(scope="module")
def chromium(clean_env, identity):
    with browser.chromium(clean_env, "example.test", f"--ignore-certificate-errors-spki-list={identity.pin}") as driver:
        yield driver


def test_chromium_loads_two_hosts_over_http2_and_opens_a_websocket(chromium, port):
    def load(host):
        chromium.get(f"https://{host}:{port}/")
        assert chromium.execute_script("return performance.getEntriesByType('navigation')[0].nextHopProtocol") == "h2"
        return chromium.execute_script("return document.body.innerText")

    assert json.loads(load(HOST))["x-forwarded-proto"] == "https"
    chromium.execute_script("document.cookie = 'a=1; Secure'; document.cookie = 'b=2; Secure'")
    assert load(OTHER_HOST) == "the other host"
    assert json.loads(load(HOST))["cookie"] == "a=1; b=2"

    talk = """
        const [done] = arguments, socket = new WebSocket(`wss://${location.host}/chat`);
        socket.onopen = () => socket.send("ahoy");
        socket.onmessage = event => done(event.data);
        socket.onerror = () => done("an error");
    """
    assert chromium.execute_async_script(talk) == "ahoy"
