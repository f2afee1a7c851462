"""The demo's stand-in for AWS, as a process that takes commands. src/demo/remote.rs lists them."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benches.harness.sandbox import Sandbox


class StandIn:
    def __init__(self, sandbox: Sandbox, binary: Path, cores: Sequence[int]) -> None:
        self.child = sandbox.start("aws", [binary, "demo-aws"], cores, piped=True)
        self.endpoint: str = self.ask("endpoint")

    def ask(self, command: str, **arguments: object) -> Any:
        process = self.child.process
        assert process.stdin and process.stdout
        self.child.check_alive()
        process.stdin.write(json.dumps({"command": command, **arguments}).encode() + b"\n")
        process.stdin.flush()
        answer = process.stdout.readline()
        if not answer:
            raise self.child.error(f"did not answer `{command}`")
        return json.loads(answer)
