"""What the Python applications have in common."""

import os

WORK_SECONDS = float(os.environ["WORK_SECONDS"])
_DELIVERIES = os.open(os.environ["DELIVERIES"], os.O_WRONLY | os.O_APPEND)


def record(body: bytes) -> None:
    """The write is unbuffered, so a process that dies loses nothing."""
    if body:
        os.write(_DELIVERIES, body + b"\n")
