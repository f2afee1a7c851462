"""The sidecar's container definition is the same for Terraform, CloudFormation and plain JSON, and it runs."""

import functools
import json
import re
import subprocess

import deploy_terraform
import hcl2
import pytest
from deploy_cloudformation import SIDECAR_PATH, SIDECAR_TEMPLATE, Stack, as_in_api, parameter_name
from deploy_common import ACCOUNT, REGION, ROOT, RefusedError
from deploy_moto import empty_account
from servers import Echo
from sidecar_rig import running_sidecar

MODULE = deploy_terraform.MODULE / "modules/sidecar"
JSON = (ROOT / "deploy/json/sidecar.json").read_text()
GUIDE = (ROOT / "docs/sidecar.md").read_text()
DOCKERFILE = (ROOT / "deploy/Dockerfile").read_text()

# The values that the JSON file has.
REQUIRED = {
    "image": f"{ACCOUNT}.dkr.ecr.{REGION}.amazonaws.com/berthgate:TAG",
    "health_check_url": "http://127.0.0.1:8000/healthz",
}
# What only the CloudFormation example takes, since it is a whole task definition.
APPLICATION = {"application_image": "shop:1", "execution_role_arn": f"arn:aws:iam::{ACCOUNT}:role/execution"}


def from_terraform(inputs):
    _, outputs = deploy_terraform.apply(REQUIRED | inputs, "modules/sidecar")
    return outputs["container_definition"]


def example_task_definition(inputs):
    """CloudFormation's task definition, as it would be sent to ECS."""
    resources = Stack(REQUIRED | APPLICATION | inputs, SIDECAR_TEMPLATE).properties()
    definition = as_in_api(resources["TaskDefinition"]) | {"family": "shop"}
    application, sidecar = definition["containerDefinitions"]
    # A reference to a parameter is text, which CloudFormation converts to the type of the property.
    for owner, key in [(application["portMappings"][0], "containerPort"), (sidecar["healthCheck"], "startPeriod")]:
        owner[key] = int(owner[key])
    return definition


def from_cloudformation(inputs):
    _, sidecar = example_task_definition(inputs)["containerDefinitions"]
    # The example has a log group, and the other forms know of none.
    del sidecar["logConfiguration"]
    return sidecar


TEMPLATES = {"terraform": from_terraform, "cloudformation": from_cloudformation}
each_template = pytest.mark.parametrize("template", TEMPLATES)
each_form = pytest.mark.parametrize("form", [*TEMPLATES, "json"])


@functools.cache
def with_defaults(form):
    return json.loads(JSON) if form == "json" else TEMPLATES[form]({})


def variables():
    options = hcl2.SerializationOptions(strip_string_quotes=True)
    parsed = hcl2.loads((MODULE / "variables.tf").read_text(), serialization_options=options)
    return {name: spec for block in parsed["variable"] for name, spec in block.items()}


def test_cfn_lint_finds_nothing(clean_env):
    done = subprocess.run(["cfn-lint", SIDECAR_PATH], env=clean_env, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr


@each_template
def test_the_defaults_give_the_json_file(template):
    assert with_defaults(template) == with_defaults("json")


def test_the_guide_shows_the_json_file_and_lists_every_input():
    assert f"```json\n{JSON}```" in GUIDE
    assert [name for name in variables() if not re.search(rf"^\| `{name}`", GUIDE, re.M)] == []


def test_shared_inputs_have_the_same_descriptions():
    shared = {parameter_name(name): spec["description"] for name, spec in variables().items()}
    del shared["LogConfiguration"]
    assert shared == {name: SIDECAR_TEMPLATE["Parameters"][name]["Description"] for name in shared}


@each_template
def test_every_input_reaches_the_container_and_the_longest_linger_fits(template):
    inputs = {
        "application_container": "web",
        "health_check_url": "tcp://[::1]:50051",
        "linger_seconds": 115,
        "start_period_seconds": 0,
    }
    container = TEMPLATES[template](inputs)
    assert container["dependsOn"] == [{"containerName": "web", "condition": "START"}]
    assert container["healthCheck"]["command"][-2:] == ["--url", "tcp://[::1]:50051"]
    assert container["healthCheck"]["startPeriod"] == 0
    assert container["command"] == ["sidecar", "--linger", "115s"]
    # Fargate refuses more than 120.
    assert 115 < container["stopTimeout"] <= 120


def test_terraform_passes_a_log_configuration_on():
    logs = {"logDriver": "awslogs", "options": {"awslogs-group": "shop"}}
    assert from_terraform({"log_configuration": logs}) == with_defaults("json") | {"logConfiguration": logs}


@each_template
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("linger_seconds", 0),
        ("linger_seconds", 116),
        ("start_period_seconds", 301),
        ("application_container", ""),
        ("health_check_url", "/healthz"),
        ("health_check_url", "https://127.0.0.1:8443/"),
        ("health_check_url", "tcp://127.0.0.1"),
        ("health_check_url", "http://me:secret@127.0.0.1:8000/"),
    ],
)
def test_bad_inputs_are_refused(template, name, value):
    with pytest.raises(RefusedError, match=f"{name}|{parameter_name(name)}"):
        TEMPLATES[template]({name: value})


@each_form
def test_register_task_definition_takes_it(form):
    # botocore checks each name and type against AWS's model of the API before moto sees the call.
    definition = example_task_definition({})
    if form != "cloudformation":
        definition["containerDefinitions"][1] = with_defaults(form)
    with empty_account() as aws:
        ecs = aws.client("ecs")
        ecs.register_task_definition(**definition)
        stored = ecs.describe_task_definition(taskDefinition="shop")["taskDefinition"]
    application, sidecar = stored["containerDefinitions"]
    assert sidecar.items() >= with_defaults(form).items()
    assert sidecar["dependsOn"] == [{"containerName": application["name"], "condition": "START"}]
    # With a second port mapping, berthgate would need a tag to choose between them.
    assert not sidecar.get("portMappings")


def test_it_is_essential_and_has_no_privileges():
    container = with_defaults("json")
    assert (container["essential"], container["readonlyRootFilesystem"]) == (True, True)
    assert container["linuxParameters"] == {"capabilities": {"drop": ["ALL"]}}
    assert [container["user"]] == re.findall(r"^USER ([1-9]\S+)$", DOCKERFILE, re.M)


@each_form
def test_its_command_and_health_check_run(form, berthgate):
    container = with_defaults(form)
    mode, program, *check = container["healthCheck"]["command"]
    assert mode == "CMD"
    assert f'ENTRYPOINT ["{program}"]' in DOCKERFILE

    def health(address):
        arguments = [argument.replace("127.0.0.1:8000", address) for argument in check]
        assert arguments != check
        return subprocess.run([berthgate, *arguments], env={}, timeout=30).returncode

    with running_sidecar(berthgate, container["command"]) as sidecar:
        with Echo() as application:
            assert health(application.address) == 0
            assert application.targets == ["/healthz"]
        assert health(application.address) == 1
        sidecar.terminate()
        assert "may go on serving for 15s" in sidecar.stdout.readline()
