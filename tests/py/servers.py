"""A small HTTP server for tests to build on, and the echo backend."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    wbufsize = -1
    disable_nagle_algorithm = True

    def do_GET(self):
        # `self.path` has its leading slashes merged.
        self.target = self.requestline.split()[1]
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = self.server.answer(self)
        if answer is None:
            self.close_connection = True
            return
        status, body = answer
        self.send_response(status)
        headers = {"Content-Type": "text/plain" if isinstance(body, bytes) else "application/json"}
        for name, value in (headers | self.server.extra_headers(self)).items():
            self.send_header(name, value)
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_HEAD = do_POST = do_PATCH = do_OPTIONS = do_GET

    def log_message(self, *_):
        pass


class Server(ThreadingHTTPServer):
    """`answer` gives a status and a body, or None to hang up."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.address}"
        threading.Thread(target=self.serve_forever, args=(0.005,), daemon=True).start()

    def extra_headers(self, request: Handler) -> dict[str, str]:
        return {}

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class Echo(Server):
    """Answers with the request as JSON: `:target`, `:body`, and each header by its name in lower case.

    A header's lines are joined with commas. `/body` answers with the request's body alone.
    """

    def __init__(self):
        super().__init__()
        self.targets: list[str] = []

    def answer(self, request: Handler):
        self.targets.append(request.target)
        if request.target == "/body":
            return 200, request.body
        headers = {name.lower(): ", ".join(request.headers.get_all(name)) for name in request.headers}
        return 200, {":target": request.target, ":body": request.body.decode(), **headers}

    def extra_headers(self, request: Handler) -> dict[str, str]:
        # A browser shows plain text as it is, and has to ask again each time.
        return {"Content-Type": "text/plain", "Cache-Control": "no-store"}
