"""An application for gunicorn and uvicorn, which writes down the body of each POST that it acts on."""

import os
import time


def record(body):
    with open(os.environ["POSTS_FILE"], "ab", buffering=0) as file:
        file.write(body + b"\n")


def wsgi(environ, start_response):
    if environ["REQUEST_METHOD"] == "POST":
        record(environ["wsgi.input"].read())
        time.sleep(0.05)
    start_response("200 OK", [("Content-Length", "0")])
    return []


async def asgi(scope, receive, send):
    """Tells the client from which port the request came, and so on which connection."""
    body = b""
    more = True
    while more:
        message = await receive()
        body += message.get("body", b"")
        more = message.get("more_body", False)
    if scope["method"] == "POST":
        record(body)
    port = str(scope["client"][1]).encode()
    await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"%d" % len(port))]})
    await send({"type": "http.response.body", "body": port})
