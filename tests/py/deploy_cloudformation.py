"""Evaluates a CloudFormation template for given inputs, with made-up names for what AWS would create."""

import re

import yaml
from deploy_common import ACCOUNT, BUCKET, REGION, ROOT, TOPIC, Deployment, RefusedError

PATH = ROOT / "deploy/cloudformation/berthgate.yaml"
SIDECAR_PATH = ROOT / "deploy/cloudformation/sidecar.yaml"
NO_VALUE = {"Ref": "AWS::NoValue"}

# Any other reference to a resource evaluates to its own text.
KNOWN = {
    "AWS::AccountId": ACCOUNT,
    "AWS::Partition": "aws",
    "AWS::Region": REGION,
    "EventTopic": TOPIC,
    "LogGroup": "/berthgate/berthgate",
    "LogGroup.Arn": "log-group:*",
    "PreviewSecurityGroup": "sg-previews",
    "StateBucket": BUCKET,
    "StateBucket.Arn": f"arn:aws:s3:::{BUCKET}",
    **{f"Eip{number}.AllocationId": f"eipalloc-{number}" for number in (1, 2, 3)},
}
# The security groups, by the ids that they get in Terraform.
GROUPS = {"NlbSecurityGroup": "sg-nlb", "TaskSecurityGroup": "sg-task", "PreviewSecurityGroup": "sg-previews"}


class Loader(yaml.SafeLoader):
    """Reads `!Name x` as the long form of that function."""

    def function(self, name, node):
        construct = {"scalar": self.construct_scalar, "sequence": self.construct_sequence}[node.id]
        value = construct(node)
        if name in ("Ref", "Condition"):
            return {name: value}
        return {f"Fn::{name}": value.split(".", 1) if name == "GetAtt" else value}


Loader.add_multi_constructor("!", Loader.function)
TEMPLATE = yaml.load(PATH.read_text(), Loader)
SIDECAR_TEMPLATE = yaml.load(SIDECAR_PATH.read_text(), Loader)


def parameter_name(name: str) -> str:
    return name.title().replace("_", "")


def parameter_value(value) -> str:
    if isinstance(value, list):
        return ",".join(value)
    return str(value).lower() if isinstance(value, bool) else str(value)


class Stack:
    """The template with its parameters checked and its conditions decided. Inputs are named as in Terraform."""

    def __init__(self, inputs, template=TEMPLATE):
        self.template = template
        declared = template["Parameters"]
        given = {parameter_name(name): parameter_value(value) for name, value in inputs.items()}
        self.parameters = {name: str(spec["Default"]) for name, spec in declared.items() if "Default" in spec} | given
        for name, value in self.parameters.items():
            spec = declared[name]
            if (
                not re.fullmatch(spec.get("AllowedPattern", ".*"), value, re.S)
                or value not in spec.get("AllowedValues", [value])
                or ("MinValue" in spec and int(value) < spec["MinValue"])
                or ("MaxValue" in spec and int(value) > spec["MaxValue"])
            ):
                raise RefusedError(name)
        for rule in template.get("Rules", {}).values():
            for assertion in rule["Assertions"]:
                if self.evaluate(rule["RuleCondition"]) and not self.evaluate(assertion["Assert"]):
                    raise RefusedError(assertion["AssertDescription"])
        self.resources = self.present(template["Resources"])
        self.outputs = self.present(template["Outputs"])

    def holds(self, condition: str) -> bool:
        return self.evaluate(self.template["Conditions"][condition])

    def present(self, section):
        return {
            name: self.decide({key: value for key, value in item.items() if key != "Condition"})
            for name, item in section.items()
            if "Condition" not in item or self.holds(item["Condition"])
        }

    def decide(self, node):
        """Takes a branch of each Fn::If, and drops what has no value."""
        match node:
            case {"Fn::If": [condition, then, otherwise]}:
                return self.decide(then if self.holds(condition) else otherwise)
            case dict():
                return {key: kept for key, value in node.items() if (kept := self.decide(value)) != NO_VALUE}
            case list():
                return [kept for value in node if (kept := self.decide(value)) != NO_VALUE]
        return node

    def lookup(self, name: str) -> str:
        if name in self.parameters:
            return self.parameters[name]
        assert name.startswith("AWS::") or name.split(".")[0] in self.resources, f"{name} is not created"
        return KNOWN.get(name, name)

    def evaluate(self, node):
        if isinstance(node, list):
            return [self.evaluate(item) for item in node]
        if not isinstance(node, dict):
            return node
        match evaluated := {key: self.evaluate(value) for key, value in node.items()}:
            case {"Ref": name}:
                return self.lookup(name)
            case {"Fn::GetAtt": path}:
                return self.lookup(".".join(path))
            # Beside other keys it is a property, as in a container's DependsOn.
            case {"Condition": str(name)} if len(node) == 1:
                return self.holds(name)
            case {"Fn::Sub": argument}:
                text, local = (argument, {}) if isinstance(argument, str) else argument
                return re.sub(r"\$\{(.+?)\}", lambda m: local[m[1]] if m[1] in local else self.lookup(m[1]), text)
            case {"Fn::Select": [index, items]}:
                return items[index]
            case {"Fn::Split": [separator, text]}:
                return text.split(separator)
            case {"Fn::Join": [separator, items]}:
                return separator.join(items)
            case {"Fn::Equals": [left, right]}:
                return left == right
            case {"Fn::Not": [value]}:
                return not value
            case {"Fn::And": values}:
                return all(values)
            case {"Fn::Or": values}:
                return any(values)
        assert not any(key.startswith("Fn::") for key in node), f"cannot evaluate {node}"
        return evaluated

    def properties(self) -> dict[str, dict]:
        """Each resource's properties by its logical id."""
        return {name: item["Properties"] for name, item in self.evaluate(self.resources).items()}


def render(inputs) -> Deployment:
    resources = Stack(inputs).properties()
    return Deployment(
        container=as_in_api(resources["TaskDefinition"]["ContainerDefinitions"][0]),
        volumes=as_in_api(resources["TaskDefinition"]["Volumes"]),
        task_statements=resources["TaskPolicy"]["PolicyDocument"]["Statement"] if "TaskPolicy" in resources else [],
        execution_statements=resources["ExecutionRole"]["Policies"][0]["PolicyDocument"]["Statement"],
        listeners={
            item["Port"]: (item["Protocol"], resources[item["DefaultActions"][0]["TargetGroupArn"]]["Port"])
            for item in resources.values()
            if "DefaultActions" in item
        },
        health_checks={
            item["Port"]: (item["HealthCheckProtocol"], item["HealthCheckPort"])
            for item in resources.values()
            if "HealthCheckPort" in item
        },
        egress=[
            (rule["CidrIp"], rule["IpProtocol"], rule["FromPort"], rule["ToPort"])
            for rule in resources["TaskSecurityGroup"]["SecurityGroupEgress"]
        ],
        ingress={
            (GROUPS.get(group, group), GROUPS.get(source, source), rule["FromPort"], rule["ToPort"])
            for name, item in resources.items()
            for rule in item.get("SecurityGroupIngress", [item] if "SourceSecurityGroupId" in item else [])
            for group, source in [(rule.get("GroupId", name), rule.get("CidrIp") or rule.get("SourceSecurityGroupId"))]
            if name != "NlbSecurityGroup"
        },
        addresses={item["SubnetId"]: item.get("AllocationId") for item in resources["LoadBalancer"]["SubnetMappings"]},
        public_tasks=resources["Service"]["NetworkConfiguration"]["AwsvpcConfiguration"]["AssignPublicIp"] == "ENABLED",
        alarms={item["AlarmName"] for item in resources.values() if "AlarmName" in item},
    )


def as_in_api(node):
    if isinstance(node, dict):
        return {key[0].lower() + key[1:]: as_in_api(value) for key, value in node.items()}
    return [as_in_api(item) for item in node] if isinstance(node, list) else node
