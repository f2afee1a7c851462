"""A moto server on loopback."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import boto3
from deploy_common import REGION
from moto.moto_api._internal.models import moto_api_backend
from moto.server import ThreadedMotoServer


@dataclass(frozen=True)
class Moto:
    url: str

    def client(self, service: str, region: str = REGION):
        keys = {"aws_access_key_id": "testing", "aws_secret_access_key": "testing"}
        return boto3.client(service, endpoint_url=self.url, region_name=region, **keys)


@contextmanager
def empty_account() -> Iterator[Moto]:
    # The resources belong to the process, not to the server, so other tests' are still there.
    moto_api_backend.reset()
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        yield Moto(f"http://127.0.0.1:{server.get_host_and_port()[1]}")
    finally:
        server.stop()
