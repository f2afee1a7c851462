"""A fake ECS API, run as a process of its own: `fake_ecs PORT SERVICES DEFINITIONS TASK_PORT CALLS`.

It has AWS's page sizes, batch limits and default quotas, and appends each call to the file CALLS as a line of JSON.
A GET of /churn changes the cluster.
"""

import json
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock
from typing import Any, TextIO, TypeVar

from benches.ecs.cluster import Cluster, task_arn
from benches.harness.sandbox import LOOPBACK

Item = TypeVar("Item")


@dataclass(frozen=True)
class Quota:
    actions: tuple[str, ...]
    burst: int
    per_second: int


QUOTAS = (
    Quota(("ListTasks", "DescribeTasks"), 100, 20),
    Quota(("ListServices", "DescribeServices"), 100, 20),
    Quota(("DescribeTaskDefinition",), 50, 20),
)
THROTTLED = "ThrottlingException"


class Refusal(Exception):
    """Its argument is the type of AWS's error."""


class Api:
    def __init__(self, cluster: Cluster, calls: TextIO) -> None:
        self._cluster, self._calls, self._lock = cluster, calls, Lock()
        self._full_at = dict.fromkeys(QUOTAS, 0.0)

    def churn(self) -> str:
        with self._lock:
            return json.dumps(self._cluster.churn())

    def call(self, caller: str, action: str, request: Mapping[str, Any]) -> tuple[int, str]:
        with self._lock:
            try:
                self._draw(action)
                error, body = "", self._answer(action, request)
            except Refusal as refusal:
                error, body = str(refusal), json.dumps({"__type": str(refusal), "message": action})
            opens_round = action == "ListTasks" and "nextToken" not in request
            print(json.dumps([time.monotonic(), caller, action, opens_round, error]), file=self._calls, flush=True)
        return 400 if error else 200, body

    def _draw(self, action: str) -> None:
        quota = next((quota for quota in QUOTAS if action in quota.actions), None)
        if quota is None:
            raise Refusal("UnknownOperationException")
        now = time.monotonic()
        full_at = max(now, self._full_at[quota]) + 1 / quota.per_second
        if full_at - now > quota.burst / quota.per_second:
            raise Refusal(THROTTLED)
        self._full_at[quota] = full_at

    def _answer(self, action: str, request: Mapping[str, Any]) -> str:
        cluster = self._cluster
        if action == "ListTasks":
            return _page("taskArns", cluster.tasks, task_arn, request, default_size=100)
        if action == "ListServices":
            return _page("serviceArns", cluster.service_arns(), str, request, default_size=10)
        if action == "DescribeTasks":
            return _batch("tasks", cluster.described_tasks.get, request, most=100)
        if action == "DescribeServices":
            describe = partial(cluster.describe_service, with_tags="TAGS" in request.get("include", ()))
            return _batch("services", describe, request, most=10)
        return json.dumps({"taskDefinition": cluster.describe_definition(request["taskDefinition"])})


def _page(
    key: str, items: Sequence[Item], arn: Callable[[Item], str], request: Mapping[str, Any], default_size: int
) -> str:
    start, size = int(request.get("nextToken", 0)), request.get("maxResults", default_size)
    if not 1 <= size <= 100:
        raise Refusal("InvalidParameterException")
    token = {"nextToken": str(start + size)} if start + size < len(items) else {}
    return json.dumps({key: [arn(item) for item in items[start : start + size]], **token})


def _batch(key: str, describe: Callable[[str], str | None], request: Mapping[str, Any], most: int) -> str:
    if not 1 <= len(request[key]) <= most:
        raise Refusal("InvalidParameterException")
    found = {asked: describe(asked.rpartition("/")[2]) for asked in request[key]}
    failures = [{"arn": asked, "reason": "MISSING"} for asked, text in found.items() if text is None]
    return f'{{"{key}": [{",".join(filter(None, found.values()))}], "failures": {json.dumps(failures)}}}'


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __init__(self, api: Api, *args: Any) -> None:
        self._api = api
        super().__init__(*args)

    def do_GET(self) -> None:
        self._reply(*((200, self._api.churn()) if self.path == "/churn" else (404, "{}")))

    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        caller = self.headers["Authorization"].partition("Credential=")[2].partition("/")[0]
        self._reply(*self._api.call(caller, self.headers["X-Amz-Target"].rpartition(".")[2], request))

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _reply(self, status: int, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "application/x-amz-json-1.1")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())


def main(port: str, services: str, definitions: str, task_port: str, calls_path: str) -> None:
    with open(calls_path, "a") as calls:
        api = Api(Cluster(int(services), int(definitions), int(task_port)), calls)
        ThreadingHTTPServer((LOOPBACK, int(port)), partial(Handler, api)).serve_forever()


if __name__ == "__main__":
    main(*sys.argv[1:])
