"""The two templates take the same inputs, create the same things, and start a berthgate that works."""

import base64
import functools
import http.client
import json
import re
import socket
import struct
import subprocess
import time
from fnmatch import fnmatchcase

import deploy_cloudformation
import deploy_terraform
import hcl2
import pytest
import yaml
from deploy_cloudformation import TEMPLATE, parameter_name, parameter_value
from deploy_common import ACCOUNT, BUCKET, CERTIFICATE, REGION, REQUIRED, ROOT, TOPIC, RefusedError
from deploy_moto import empty_account
from servers import Echo

RENDERERS = {"terraform": deploy_terraform.render, "cloudformation": deploy_cloudformation.render}
PARAMETERS = f"arn:aws:ssm:{REGION}:{ACCOUNT}:parameter"
SECRETS = f"arn:aws:secretsmanager:{REGION}:{ACCOUNT}:secret"
PAGER = f"arn:aws:sns:{REGION}:{ACCOUNT}:pager"
CLIENT = "203.0.113.7"
GUIDE = (ROOT / "docs/deployment.md").read_text()
ROLES = [f"arn:aws:iam::{ACCOUNT}:role/shop", f"arn:aws:iam::{ACCOUNT}:role/ecs/execution"]
PREVIEWS = {
    "preview_domain": "dev.example.com",
    "preview_task_definitions": ["shop", "worker-*"],
    "preview_role_arns": ROLES,
    "preview_token": f"{PARAMETERS}/berthgate/previews",
}
ROLLBACK = {"allow_rollback": True, "extra_config": "defaults: {rollout: {rollback: true}}"}

SCENARIOS = {
    "default": {},
    "clusters": {
        "watch_clusters": ["prod", "jobs"],
        "subnet_ids": ["subnet-0a", "subnet-0b", "subnet-0c"],
        "image": f"{ACCOUNT}.dkr.ecr.eu-west-1.amazonaws.com/berthgate@sha256:0a1b",
        "extra_config": "routes:\n  - {path: /hello, respond: {body: hi}}\n",
    },
    "namespace": {
        "watch_namespaces": ["apps"],
        "allowed_hosts": ["*.example.com", "example.com"],
        "discovery_interval": "250ms",
        "certificate_arn": CERTIFICATE,
        "keep_http": True,
        "sticky_secret": f"{PARAMETERS}/berthgate/sticky",
        "admin_token": f"{PARAMETERS}/berthgate/admin",
        "eip_allocation_ids": ["eipalloc-0a", "eipalloc-0b"],
        "task_subnet_ids": ["subnet-1a", "subnet-1b"],
    },
    "passthrough": {"forward": "https://api.example.com", "internal": True, "image": "registry.example/berthgate"},
    "own_file": {"config_s3_uri": "s3://settings/edge/berthgate.yaml", "watch_namespaces": ["apps"]},
    "internal_acm": {
        "watch_namespaces": ["apps"],
        "internal": True,
        "certificate_arn": CERTIFICATE,
        "keep_http": True,
        "zone_id": "Z1",
        "alarm_topic_arn": PAGER,
    },
    "wake": {"wake_idle": "30m", "watch_clusters": ["prod", "jobs"]},
    "rollback": ROLLBACK,
    "rollback_clusters": {**ROLLBACK, **PREVIEWS, "watch_clusters": ["prod", "jobs"], "preview_cluster": "dev"},
    "rollback_namespace": {**ROLLBACK, "watch_namespaces": ["apps"]},
    "rollback_of_nothing": {**ROLLBACK, "forward": "http://127.0.0.1:3000"},
    "previews": PREVIEWS,
    "previews_alone": {
        **PREVIEWS,
        "forward": "http://127.0.0.1:3000",
        "preview_cluster": "dev",
        "preview_config": "{port: 3000, auth: {api: none}}",
        "launch_type": "EC2",
        "task_subnet_ids": ["subnet-1a", "subnet-1b"],
    },
    "secrets_by_name": {
        **PREVIEWS,
        "sticky_secret": "secretsmanager:secret:ssm",
        "admin_token": "secretsmanager:berthgate/admin",
        "preview_token": "secretsmanager:berthgate/keys:previews:AWSCURRENT:",
    },
    "secrets_by_arn": {
        **PREVIEWS,
        "sticky_secret": f"{SECRETS}:sticky-Ab12Cd:secret::",
        "admin_token": f"{SECRETS}:berthgate/admin",
        "preview_token": f"arn:aws:secretsmanager:eu-west-1:{ACCOUNT}:secret:far:token::",
    },
    # These name the real Let's Encrypt, so no test may run them.
    "acme_dns": {
        "acme_domains": ["example.com", "*.example.com"],
        "acme_email": "ops@example.com",
        "zone_id": "Z1",
        "alarm_topic_arn": PAGER,
    },
    "acme_http": {"acme_domains": ["*.example.com"], "forward": "http://127.0.0.1:3000"},
    "acme_and_links": {
        **PREVIEWS,
        "acme_domains": ["*.dev.example.com"],
        "zone_id": "Z1",
        "preview_cluster": "dev",
        "preview_zone_id": "Z2",
    },
}

each_template = pytest.mark.parametrize("template", RENDERERS)


@functools.cache
def rendered(template, scenario):
    return RENDERERS[template](REQUIRED | SCENARIOS[scenario])


def configuration(deployment):
    return yaml.safe_load(deployment.environment.get("BERTHGATE_CONFIG_YAML", "{}"))


@pytest.fixture(scope="module")
def backend_port():
    with Echo() as server:
        yield server.server_port


@pytest.fixture(scope="module")
def aws(backend_port):
    """What a template creates for berthgate, and what the scenarios take for granted."""
    with empty_account() as aws:
        s3, cloud_map = aws.client("s3"), aws.client("servicediscovery")
        aws.client("sns").create_topic(Name=TOPIC.split(":")[-1])
        s3.create_bucket(Bucket=BUCKET)
        s3.create_bucket(Bucket="settings")
        own_file = re.search(r"```yaml\n(listeners:.*?)```", GUIDE, re.S)[1]
        s3.put_object(Bucket="settings", Key="edge/berthgate.yaml", Body=on_loopback(own_file).encode())
        for name in ("prod", "jobs"):
            aws.client("ecs").create_cluster(clusterName=name)
        for name in ("sticky", "admin", "previews"):
            aws.client("ssm").put_parameter(Name=f"/berthgate/{name}", Value=name * 8, Type="SecureString")
        cloud_map.create_http_namespace(Name="apps")
        (namespace,) = cloud_map.list_namespaces()["Namespaces"]
        tags = [{"Key": "host-header", "Value": "app.example.com"}]
        service = cloud_map.create_service(Name="app", NamespaceId=namespace["Id"], Tags=tags)["Service"]
        address = {"AWS_INSTANCE_IPV4": "127.0.0.1", "AWS_INSTANCE_PORT": str(backend_port)}
        cloud_map.register_instance(ServiceId=service["Id"], InstanceId="one", Attributes=address)
        yield aws


def on_loopback(text):
    def free_address(_):
        probes.append(socket.create_server(("127.0.0.1", 0)))
        return f"127.0.0.1:{probes[-1].getsockname()[1]}"

    # Two listeners cannot both name port 0. The probes stay open together so that their ports differ.
    probes = []
    text = re.sub(r"0\.0\.0\.0:\d+", free_address, text)
    for probe in probes:
        probe.close()
    return text


@pytest.fixture
def replica(start, aws):
    """Starts a deployment's container, and waits until it passes the NLB's health check."""

    def launch(deployment):
        assert "acme" not in configuration(deployment), "this would order from a real CA"
        env = {name: on_loopback(value) for name, value in deployment.environment.items()}
        env |= {"BERTHGATE_ADMIN": "127.0.0.1:0", "AWS_ENDPOINT_URL": aws.url}
        instance = start(*deployment.container["command"], env=env)
        eventually(lambda: all(get(each, "192.0.2.1:80", "/healthz", None)[0] == 200 for each in instance.listeners))
        return instance

    return launch


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.1)


def get(address, host, path="/", client=CLIENT, headers=None):
    """A request as the NLB passes it on. Its own health checks have no client, and use the LOCAL command."""
    ends = socket.inet_aton(client or "0.0.0.0") + socket.inet_aton("192.0.2.1") + struct.pack("!HH", 40000, 80)
    command = b"\x21\x11" if client else b"\x20\x00"
    connection = http.client.HTTPConnection(address, timeout=10)
    try:
        connection.send(b"\r\n\r\n\x00\r\nQUIT\n" + command + struct.pack("!H", len(ends)) + ends)
        connection.request("GET", path, headers={"Host": host, **(headers or {})})
        response = connection.getresponse()
        return response.status, response.read().decode()
    finally:
        connection.close()


def forwarded(address, host):
    """The status and, from the echo backend, what it was told of the client."""
    status, body = get(address, host)
    if status != 200:
        return status, body
    seen = json.loads(body)
    return status, f"{seen['x-forwarded-proto']} from {seen['x-forwarded-for']}"


def problems(instance, headers=None):
    connection = http.client.HTTPConnection(instance.admin, timeout=10)
    try:
        connection.request("GET", "/api/routes", headers=headers or {})
        return json.load(connection.getresponse())["problems"]
    finally:
        connection.close()


def variables():
    options = hcl2.SerializationOptions(strip_string_quotes=True)
    parsed = hcl2.loads((deploy_terraform.MODULE / "variables.tf").read_text(), serialization_options=options)
    return {name: spec for block in parsed["variable"] for name, spec in block.items()}


def test_inputs_have_the_same_names_defaults_and_descriptions():
    terraform = {
        parameter_name(name): (spec["description"], "default" in spec and parameter_value(spec["default"]))
        for name, spec in variables().items()
    }
    assert terraform == {
        name: (spec["Description"], "Default" in spec and str(spec["Default"]))
        for name, spec in TEMPLATE["Parameters"].items()
    }


def test_the_guide_lists_every_input():
    assert [name for name in variables() if not re.search(rf"^\|[^|]*`{name}`", GUIDE, re.M)] == []


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_both_create_the_same(scenario):
    def essentials(deployment):
        environment = deployment.environment | {"BERTHGATE_CONFIG_YAML": configuration(deployment)}
        container = deployment.container | {"environment": environment}
        # The task roles are each compared with `iam-policy` instead.
        return vars(deployment) | {"container": container, "task_statements": None}

    assert essentials(rendered("terraform", scenario)) == essentials(rendered("cloudformation", scenario))


@each_template
@pytest.mark.parametrize(
    ("scenario", "addresses", "listeners", "public_tasks"),
    [
        ("clusters", ["eipalloc-1", "eipalloc-2", "eipalloc-3"], {80: ("TCP", 8080)}, True),
        ("namespace", ["eipalloc-0a", "eipalloc-0b"], {80: ("TCP", 8080), 443: ("TLS", 8443)}, False),
        ("passthrough", [None, None], {80: ("TCP", 8080)}, False),
        ("acme_dns", ["eipalloc-1", "eipalloc-2"], {80: ("TCP", 8080), 443: ("TCP", 8443)}, True),
    ],
)
def test_the_network(template, scenario, addresses, listeners, public_tasks):
    deployment = rendered(template, scenario)
    assert list(deployment.addresses.values()) == addresses
    assert (deployment.listeners, deployment.public_tasks) == (listeners, public_tasks)
    # A CA or an identity provider can be anywhere.
    assert any(rule[:2] == ("0.0.0.0/0", "tcp") and rule[2] <= 443 <= rule[3] for rule in deployment.egress)


@each_template
@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        ("acme_dns", {"zone_id": "Z1", "email": "ops@example.com", "notify": PAGER}),
        ("acme_http", {"challenge": "http-01"}),
    ],
)
def test_acme_ends_tls_and_redirects(template, scenario, settings, berthgate, clean_env, tmp_path):
    deployment = rendered(template, scenario)
    config = configuration(deployment)
    assert config["acme"] == {"domains": SCENARIOS[scenario]["acme_domains"], **settings}
    plain, secure = config["listeners"]
    assert (plain["redirect_to_https"], secure["tls"]) == (True, True)
    assert deployment.health_checks == {8080: ("HTTP", "8080"), 8443: ("HTTP", "8080")}
    path = tmp_path / "berthgate.yaml"
    path.write_text(deployment.environment["BERTHGATE_CONFIG_YAML"])
    done = subprocess.run([berthgate, "check", "-c", path], env=clean_env, capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, done.stdout + done.stderr


@each_template
@pytest.mark.parametrize(
    ("inputs", "complaint"),
    [
        ({"subnet_ids": ["subnet-0a"]}, "subnet_?ids"),
        ({"min_replicas": 1}, "min_?replicas"),
        ({"sticky_secret": "the secret itself"}, "sticky_?secret"),
        ({"admin_token": "secretsmanager:*"}, "admin_?token"),
        ({"admin_token": f'{SECRETS}:key:a"b::'}, "admin_?token"),
        ({"forward": "https://api.example.com/v1"}, "forward"),
        ({"record_name": "example.com"}, "needs zone_?id"),
        ({"internal": True, "eip_allocation_ids": ["eipalloc-0a", "eipalloc-0b"]}, "internal NLB"),
        ({"config_s3_uri": "s3://settings/a.yaml", "extra_config": "threads: 1"}, "in that file"),
        ({"acme_domains": ["example.com"], "certificate_arn": CERTIFICATE}, "not both"),
        ({"acme_domains": ["a.*.example.com"]}, "acme_?domains"),
        ({"acme_domains": ["example.com"], "acme_email": "ops"}, "acme_?email"),
        ({"zone_id": "/hostedzone/Z1"}, "zone_?id"),
        (PREVIEWS | {"preview_role_arns": []}, "preview_?role_?arns"),
        (PREVIEWS | {"preview_role_arns": [f"arn:aws:iam::{ACCOUNT}:role/*"]}, "preview_?role_?arns"),
        (PREVIEWS | {"preview_task_definitions": []}, "preview_?task_?definitions"),
        (PREVIEWS | {"preview_token": ""}, "need a login"),
        (PREVIEWS | {"preview_config": "port: 3000"}, "preview_?config"),
        ({"preview_zone_id": "Z2"}, "need preview_?domain"),
        ({"wake_idle": "30"}, "wake_?idle"),
    ],
)
def test_bad_inputs_are_refused(template, inputs, complaint):
    with pytest.raises(RefusedError, match=f"(?i){complaint}"):
        RENDERERS[template](REQUIRED | inputs)


def grants(statements):
    """Each action, with a resource that it is allowed on and the conditions that limit it there."""
    found = set()
    for statement in statements:
        assert statement["Effect"] == "Allow"
        conditions = frozenset(
            (operator, key, value)
            for operator, keys in statement.get("Condition", {}).items()
            for key, values in keys.items()
            for value in ([values] if isinstance(values, str) else values)
        ) - {("ArnLike", "ecs:cluster", "arn:*:ecs:*:*:cluster/*")}
        found |= {(action, arn, conditions) for action in statement["Action"] for arn in statement["Resource"]}
    return found


def in_this_account(arn):
    """`iam-policy` cannot know the partition, region and account, and leaves them open."""
    if arn == "*":
        return arn
    _, _, service, region, account, name = arn.split(":", 5)
    return ":".join(["arn", "aws", service, region.replace("*", REGION), account.replace("*", ACCOUNT), name])


@each_template
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_the_task_role_allows_what_iam_policy_prints(template, scenario, berthgate, clean_env, aws):
    deployment = rendered(template, scenario)
    env = {**clean_env, **deployment.environment, "AWS_ENDPOINT_URL": aws.url}
    done = subprocess.run([berthgate, "iam-policy"], env=env, capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, done.stderr

    def expected(action, arn):
        if action == "iam:PassRole":
            # `iam-policy` does not know the roles, and the templates do.
            return ROLES
        if template == "terraform":
            return [in_this_account(arn)]
        if action == "secretsmanager:GetSecretValue" and not arn.startswith("arn:*"):
            # CloudFormation cannot tell a whole ARN from a partial one, and allows it as both.
            given = arn.removesuffix("-??????")
            return [given, f"{given}-??????"]
        if action in ("ecs:RunTask", "ecs:StopServiceDeployment", "ecs:UpdateService"):
            # CloudFormation cannot put the account into each item of a list.
            return [arn]
        # Nor can it compute the digest in the names of the queues.
        return [re.sub(r":berthgate-[0-9a-f]{8}-", ":berthgate-????????-", in_this_account(arn))]

    needed = grants(json.loads(done.stdout)["Statement"])
    assert grants(deployment.task_statements) == {
        (action, each, conditions) for action, arn, conditions in needed for each in expected(action, arn)
    }


@each_template
def test_allow_rollback_only_grants_the_call_in_the_watched_clusters(template):
    before = rendered(template, "clusters")
    after = RENDERERS[template](REQUIRED | SCENARIOS["clusters"] | {"allow_rollback": True})
    assert after.container == before.container
    added = grants(after.task_statements) - grants(before.task_statements)
    assert {action for action, _, _ in added} == {"ecs:StopServiceDeployment"}
    for cluster, expected in [("prod", True), ("jobs", True), ("prod-2", False)]:
        for resource in (f"service/{cluster}/shop", f"service-deployment/{cluster}/shop/r9i43YFj"):
            arn = f"arn:aws:ecs:{REGION}:{ACCOUNT}:{resource}"
            assert any(fnmatchcase(arn, pattern) for _, pattern, _ in added) == expected, arn


@each_template
def test_the_replicas_reach_previews_and_previews_do_not_reach_the_replicas(template):
    deployment = rendered(template, "previews")
    assert configuration(deployment)["previews"]["launch"] == {
        "launch_type": "fargate",
        "subnets": REQUIRED["subnet_ids"],
        "security_groups": ["sg-previews"],
        "assign_public_ip": True,
    }
    assert deployment.ingress == {
        ("sg-task", "sg-nlb", 8080, 8080),
        ("sg-previews", "sg-task", 1, 65535),
        ("sg-previews", "sg-previews", 1, 65535),
    }


@each_template
def test_preview_config_replaces_generated_keys(template, berthgate, clean_env, tmp_path):
    deployment = rendered(template, "previews_alone")
    previews = configuration(deployment)["previews"]
    assert (previews["auth"], previews["port"], previews["cluster"]) == ({"api": "none"}, 3000, "dev")
    # berthgate must merge as the YAML library here does.
    path = tmp_path / "berthgate.yaml"
    path.write_text(deployment.environment["BERTHGATE_CONFIG_YAML"].replace("none", "nobody"))
    done = subprocess.run([berthgate, "check", "-c", path], env=clean_env, capture_output=True, text=True, timeout=30)
    assert (done.returncode, "nobody" in done.stdout + done.stderr) == (1, True)


@each_template
def test_the_token_opens_the_api_and_the_page_of_previews(template, replica):
    address, token = replica(rendered(template, "previews")).address, "previews" * 8
    password = "Basic " + base64.b64encode(f"previews:{token}".encode()).decode()
    for path, login in [("/api/list", {"x-mirage-token": token}), ("/", {"Authorization": password})]:
        statuses = [get(address, "previews.dev.example.com", path, headers=headers)[0] for headers in ({}, login)]
        assert statuses == [401, 200], path


@each_template
def test_secrets_manager_gives_every_secret_and_the_role_may_read_those_alone(template, replica, aws):
    def create(name, value, region=REGION):
        return aws.client("secretsmanager", region).create_secret(Name=f"{template}/{name}", SecretString=value)["ARN"]

    sticky, admin = create("sticky", "s"), create("admin", "for the admin")
    previews = create("keys", '{"previews": "for the previews"}', "eu-west-1")
    neighbour = create("sticky-old", "not for berthgate")
    inputs = {
        "sticky_secret": f"secretsmanager:{template}/sticky",
        "admin_token": admin[:-7],
        "preview_token": f"{previews}:previews::",
    }
    deployment = RENDERERS[template](REQUIRED | PREVIEWS | inputs)
    allowed = [arn for action, arn, _ in grants(deployment.task_statements) if action.startswith("secretsmanager:")]
    readable = [any(fnmatchcase(arn, it) for it in allowed) for arn in (sticky, admin, previews, neighbour)]
    assert readable == [True, True, True, False]

    instance = replica(deployment)
    assert problems(instance, {"X-Forwarded-For": CLIENT, "Authorization": "Bearer for the admin"}) == []
    for token, status in [("for the previews", 200), (inputs["preview_token"], 401)]:
        headers = {"x-mirage-token": token}
        assert get(instance.address, "previews.dev.example.com", "/api/list", headers=headers)[0] == status


@each_template
def test_the_temporary_directory_is_a_volume_that_the_images_user_owns(template):
    dockerfile = (ROOT / "deploy/Dockerfile").read_text()
    (directory,), (user,) = (re.findall(rf"^{start}(\S+)$", dockerfile, re.M) for start in ("ENV TMPDIR=", "USER "))
    # ECS takes the owner from the image only for a VOLUME, and Docker only as it was before that line.
    assert f'--chown={user} {directory} {directory}\nVOLUME ["{directory}"]\n' in dockerfile
    compose = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())
    assert compose["services"]["berthgate"]["volumes"] == [directory]

    deployment = rendered(template, "default")
    (mount,) = deployment.container["mountPoints"]
    assert (mount["containerPath"], mount["readOnly"]) == (directory, False)
    # Fargate takes only a volume with nothing but a name.
    assert deployment.volumes == [{"name": mount["sourceVolume"]}]


@each_template
def test_an_internal_nlb_serves_a_tagged_service_under_both_schemes(template, replica):
    instance = replica(rendered(template, "internal_acm"))
    answers = [forwarded(listener, "app.example.com") for listener in instance.listeners]
    assert answers == [(200, f"http from {CLIENT}"), (200, f"https from {CLIENT}")]


@each_template
def test_a_public_nlb_redirects_http_and_serves_https(template, replica):
    instance = replica(rendered(template, "namespace"))
    answers = [forwarded(listener, "app.example.com") for listener in instance.listeners]
    assert answers == [(301, ""), (200, f"https from {CLIENT}")]
    assert problems(instance, {"X-Forwarded-For": CLIENT, "Authorization": "Bearer " + "admin" * 8}) == []


@each_template
def test_the_guides_extra_policy_covers_task_hosts(template, berthgate, clean_env, tmp_path):
    def needs(*args, env):
        done = subprocess.run([berthgate, "iam-policy", *args], env=env, capture_output=True, check=True, timeout=30)
        return {
            (action, resource, condition)
            for action, resource, conditions in grants(json.loads(done.stdout)["Statement"])
            for condition in conditions or [None]
        }

    extra = tmp_path / "extra.yaml"
    extra.write_text(re.search(r"```yaml\n(task_hosts:.*?)```", GUIDE, re.S)[1])
    deployment = RENDERERS[template](REQUIRED | {"extra_config": extra.read_text()})
    whole = needs(env={**clean_env, **deployment.environment})
    without = needs(env={**clean_env, **rendered(template, "default").environment})
    assert whole != without
    assert whole == without | needs("-c", extra, env=clean_env)


@each_template
def test_a_file_in_s3_replaces_the_configuration(template, replica):
    instance = replica(rendered(template, "own_file"))
    assert forwarded(instance.address, "app.example.com") == (200, f"http from {CLIENT}")
    assert problems(instance) == []


@each_template
def test_extra_configuration_is_served(template, replica):
    assert get(replica(rendered(template, "clusters")).address, "example.com", "/hello") == (200, "hi")


@each_template
def test_the_defaults_save_state_subscribe_and_pass_the_health_check(template, replica, aws, berthgate, clean_env):
    def subscriptions():
        return {item["Endpoint"] for item in aws.client("sns").list_subscriptions()["Subscriptions"]}

    aws.client("s3").delete_object(Bucket=BUCKET, Key="berthgate/inventory.json")
    before = subscriptions()
    deployment = rendered(template, "default")
    instance = replica(deployment)
    assert get(instance.address, "unknown.example.com")[0] == 404

    eventually(lambda: subscriptions() - before)
    (queue,) = subscriptions() - before
    (pattern,) = [arn for action, arn, _ in grants(deployment.task_statements) if action == "sqs:CreateQueue"]
    assert fnmatchcase(queue, pattern)
    eventually(lambda: aws.client("s3").list_objects_v2(Bucket=BUCKET, Prefix="berthgate/inventory.json")["KeyCount"])

    mode, program, *args = deployment.container["healthCheck"]["command"]
    assert (mode, program) == ("CMD", "/usr/local/bin/berthgate")
    env = {**clean_env, **deployment.environment, "BERTHGATE_ADMIN": instance.admin}
    assert subprocess.run([berthgate, *args], env=env, timeout=30).returncode == 0


@each_template
def test_passthrough_forwards_and_extra_keys_replace_generated_ones(template, replica, backend_port):
    listener = 'listeners: {address: "0.0.0.0:8080", proxy_protocol: true, scheme: https}'
    inputs = {"forward": f"http://127.0.0.1:{backend_port}", "extra_config": listener}
    instance = replica(RENDERERS[template](REQUIRED | inputs))
    assert [forwarded(each, "api.example.com") for each in instance.listeners] == [(200, f"https from {CLIENT}")]
