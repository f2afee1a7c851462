"""The application for gunicorn."""

import time
from wsgiref.types import StartResponse, WSGIEnvironment

from benches.backends.apps.work import WORK_SECONDS, record


def app(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    record(environ["wsgi.input"].read())
    time.sleep(WORK_SECONDS)
    start_response("200 OK", [("Content-Length", "2")])
    return [b"ok"]
