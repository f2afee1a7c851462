"""Runs the real sidecar."""

import subprocess
from contextlib import contextmanager


@contextmanager
def running_sidecar(binary, arguments, env=None, cwd=None):
    """The process, once it has said that it listens for signals. By default it has no environment at all."""
    with subprocess.Popen(
        [binary, *arguments], env=env or {}, cwd=cwd, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline().startswith("The sidecar is running")
            yield process
        finally:
            process.kill()
