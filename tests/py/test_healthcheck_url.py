"""`berthgate healthcheck --url`, against applications that are well, ill and absent."""

import socket
import subprocess
import threading
from contextlib import contextmanager

import pytest
from servers import Echo

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"


@pytest.fixture
def check(berthgate, clean_env):
    """Gives the exit status and all that was printed."""

    def run(url, env=None):
        command = [berthgate, "healthcheck", "--url", url]
        done = subprocess.run(command, env={**clean_env, **(env or {})}, capture_output=True, text=True, timeout=30)
        return done.returncode, done.stdout + done.stderr

    return run


def listen(host):
    return socket.create_server((host, 0), family=socket.AF_INET6 if ":" in host else socket.AF_INET)


@contextmanager
def answering(response, host="127.0.0.1", hang_up=False):
    """The port of a server that sends these bytes to one client, and the lines of that client's request."""
    request = []

    def serve():
        connection, _ = listener.accept()
        with connection, connection.makefile("rb") as stream:
            while line := stream.readline().strip():
                request.append(line.decode())
            connection.sendall(response)
            if not hang_up:
                finished.wait()

    finished = threading.Event()
    with listen(host) as listener:
        threading.Thread(target=serve, daemon=True).start()
        try:
            yield listener.getsockname()[1], request
        finally:
            finished.set()


@contextmanager
def refusing():
    """A port that is bound but not listening."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield closed.getsockname()[1]


def head(status, *headers):
    return "\r\n".join([f"HTTP/1.1 {status} Any", "Content-Length: 0", *headers, "", ""]).encode()


@pytest.mark.parametrize("status", [200, 204, 299, 301, 304, 399])
def test_2xx_and_3xx_are_healthy(check, status):
    with answering(head(status)) as (port, _):
        assert check(f"http://127.0.0.1:{port}/") == (0, "")


@pytest.mark.parametrize("status", [400, 401, 404, 429, 500, 503])
def test_4xx_and_5xx_are_not(check, status):
    with answering(head(status)) as (port, _):
        code, output = check(f"http://127.0.0.1:{port}/")
    assert code == 1
    assert output.startswith(f"127.0.0.1:{port} is not healthy: it answered {status}")


def test_a_redirect_is_not_followed(check):
    with Echo() as elsewhere, answering(head(302, f"Location: {elsewhere.url}/")) as (port, _):
        assert check(f"http://127.0.0.1:{port}/") == (0, "")
        assert elsewhere.targets == []


@pytest.mark.parametrize(("suffix", "target"), [("", "/"), ("/up?deep=1#part", "/up?deep=1"), ("/a b", "/a%20b")])
def test_the_request(check, suffix, target):
    with answering(OK) as (port, request):
        assert check(f"http://127.0.0.1:{port}{suffix}") == (0, "")
    assert request == [
        f"GET {target} HTTP/1.1",
        f"host: 127.0.0.1:{port}",
        "user-agent: berthgate-healthcheck",
        "connection: close",
    ]


@pytest.mark.parametrize(
    "response",
    [
        pytest.param(b"HTTP/1.0 200 OK\r\n\r\nwell", id="HTTP/1.0"),
        pytest.param(b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK, id="interim response"),
        pytest.param(b"HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\nnever ends", id="endless body"),
    ],
)
def test_only_the_final_status_counts(check, response):
    with answering(response) as (port, _):
        assert check(f"http://127.0.0.1:{port}/") == (0, "")


@pytest.mark.parametrize(("response", "cause"), [(b"", "connection closed"), (b"+PONG\r\n", "invalid HTTP")])
def test_what_is_no_http_response_is_not_healthy(check, response, cause):
    with answering(response, hang_up=True) as (port, _):
        code, output = check(f"http://127.0.0.1:{port}/")
    assert code == 1
    assert cause in output


@pytest.mark.parametrize("scheme", ["http", "tcp"])
def test_a_refused_connection_is_not_healthy(check, scheme):
    with refusing() as port:
        code, output = check(f"{scheme}://127.0.0.1:{port}")
    assert code == 1
    assert output.startswith(f"127.0.0.1:{port} is not healthy: Connection refused")


def test_a_hung_application_fails_over_http_but_passes_over_tcp(check):
    with listen("127.0.0.1") as hung:
        address = f"127.0.0.1:{hung.getsockname()[1]}"
        assert check(f"http://{address}/") == (1, f"{address} is not healthy: no answer within 4s\n")
        assert check(f"tcp://{address}") == (0, "")


def test_tcp_sends_nothing(check):
    with listen("127.0.0.1") as listener:
        assert check(f"tcp://127.0.0.1:{listener.getsockname()[1]}") == (0, "")
        connection, _ = listener.accept()
        with connection:
            assert connection.recv(1) == b""


def test_an_ipv6_address(check):
    with answering(OK, "::1") as (port, request):
        assert check(f"http://[::1]:{port}/") == (0, "")
        assert f"host: [::1]:{port}" in request
        assert check(f"tcp://[::1]:{port}") == (0, "")


@pytest.mark.parametrize("scheme", ["http", "tcp"])
@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
def test_localhost_finds_an_application_that_listens_on_one_family(check, scheme, host):
    with answering(OK, host) as (port, _):
        assert check(f"{scheme}://localhost:{port}") == (0, "")


def test_proxy_variables_and_the_admin_token_are_not_used(check):
    with Echo() as proxy, answering(OK) as (port, request):
        env = {"http_proxy": proxy.url, "HTTP_PROXY": proxy.url, "BERTHGATE_ADMIN_TOKEN": "hunter2"}
        assert check(f"http://127.0.0.1:{port}/", env) == (0, "")
        assert proxy.targets == []
    assert "hunter2" not in "".join(request)


@pytest.mark.parametrize(
    ("url", "complaint"),
    [
        ("", "write it like"),
        ("/healthz", "write it like"),
        ("127.0.0.1:{port}", "write it like"),
        ("localhost:{port}", "write it like"),
        ("ftp://127.0.0.1:{port}", "write it like"),
        ("tcp://127.0.0.1", "write it like"),
        ("tcp://127.0.0.1:{port}/healthz", "write it like"),
        ("http://127.0.0.1:65536/", "write it like"),
        ("https://127.0.0.1:{port}/", "does not speak TLS"),
        ("http://me@127.0.0.1:{port}/", "no user or password"),
    ],
)
def test_a_bad_url_is_refused_with_advice(check, url, complaint):
    with refusing() as port:
        code, output = check(url.format(port=port))
    # Docker reserves 2.
    assert code == 1
    assert "--url" in output
    assert complaint in output


@pytest.mark.parametrize(
    "url",
    [
        "http://me:hunter2@127.0.0.1:{port}/",
        "http://me:hunter2@127.0.0.1:65536/",
        "https://127.0.0.1:{port}/?token=hunter2",
        "http://127.0.0.1:{port}/?token=hunter2",
    ],
)
def test_a_secret_in_the_url_is_not_printed(check, url):
    with refusing() as port:
        code, output = check(url.format(port=port))
    assert code == 1
    assert "hunter2" not in output
