"""What the tests of the Terraform module and the CloudFormation template share."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]

# The account is moto's, and both renderers give the bucket and the topic these names.
ACCOUNT = "123456789012"
REGION = "us-east-1"
BUCKET = "berthgate-state"
TOPIC = f"arn:aws:sns:{REGION}:{ACCOUNT}:berthgate-task-events"

CERTIFICATE = f"arn:aws:acm:{REGION}:{ACCOUNT}:certificate/0a1b"
REQUIRED = {
    "image": f"{ACCOUNT}.dkr.ecr.{REGION}.amazonaws.com/edge/berthgate:1.0",
    "vpc_id": "vpc-0a",
    "subnet_ids": ["subnet-0a", "subnet-0b"],
    "cluster": "prod",
}


class RefusedError(Exception):
    """The template does not accept these inputs."""


@dataclass(frozen=True)
class Deployment:
    """What a template would create, in terms that fit both. `container` is spelled as in the ECS API."""

    container: dict[str, Any]
    volumes: list[dict[str, Any]]
    task_statements: list[dict[str, Any]]
    execution_statements: list[dict[str, Any]]
    # The NLB's port, to its protocol and the container's port.
    listeners: dict[int, tuple[str, int]]
    # The container's port, to the protocol and port of its health check.
    health_checks: dict[int, tuple[str, str]]
    # Where the replicas may connect: network, protocol, first and last port.
    egress: list[tuple[str, str, int, int]]
    # Who may connect to the replicas and to the previews: group, source, first and last port.
    ingress: set[tuple[str, str, int, int]]
    # Each subnet of the NLB, to the allocation id of its Elastic IP.
    addresses: dict[str, str | None]
    public_tasks: bool
    alarms: set[str]

    @property
    def environment(self) -> dict[str, str]:
        return {item["name"]: item["value"] for item in self.container["environment"]}


def checkov(framework: str, env) -> tuple[int, list[str]]:
    """How many checks pass, and which fail or are skipped without a reason."""
    command = ["checkov", "-d", ROOT / "deploy" / framework, "--framework", framework, "--skip-download", "-o", "json"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=300)
    assert done.stdout, done.stderr
    results = json.loads(done.stdout)["results"]
    unexplained = [
        check for check in results["skipped_checks"] if not check["check_result"]["suppress_comment"].endswith(".")
    ]
    faults = [f"{check['check_id']} on {check['resource']}" for check in results["failed_checks"] + unexplained]
    return len(results["passed_checks"]), faults + results["parsing_errors"]
