//! Tasks, task definitions and task events as ECS writes them.

use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Value, json};

use super::model::{Pairs, TaskRecord};
use super::wire::drop_nulls;
use super::{ACCOUNT, Container, Definition, Health, Network, REGION, Status, Task, arn, logs};

pub(super) fn cluster_arn(name: &str) -> String {
    arn("ecs", &format!("cluster/{name}"))
}

pub(super) fn definition_arn(name: &str) -> String {
    arn("ecs", &format!("task-definition/{name}"))
}

pub(super) fn seconds(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as f64 / 1000.0
}

pub(super) fn definition(name: &str, definition: &Definition) -> Value {
    let containers = definition.containers.iter().map(|container| {
        let mappings = container.ports.iter().map(|&port| {
            let host_port = if definition.network == Network::Bridge { 0 } else { port };
            json!({"containerPort": port, "hostPort": host_port, "protocol": "tcp"})
        });
        let depends_on =
            container.depends_on.as_ref().map(|name| json!([{"containerName": name, "condition": "START"}]));
        let options = json!({
            "awslogs-group": logs::group(&definition.family),
            "awslogs-region": REGION,
            "awslogs-stream-prefix": logs::STREAM_PREFIX,
        });
        json!({
            "name": container.name,
            "image": format!("example/{}", container.name),
            "essential": container.essential,
            "dependsOn": depends_on,
            "portMappings": mappings.collect::<Value>(),
            "logConfiguration": container.logs.then(|| json!({"logDriver": "awslogs", "options": options})),
            "healthCheck": container.health_check.then(|| json!({"command": ["CMD", "/healthcheck"], "interval": 30})),
        })
    });
    json!({
        "taskDefinitionArn": definition_arn(name),
        "family": definition.family,
        "revision": name.rsplit(':').next().and_then(|revision| revision.parse::<u32>().ok()),
        "status": "ACTIVE",
        "networkMode": format!("{:?}", definition.network).to_ascii_lowercase(),
        "containerDefinitions": containers.collect::<Value>(),
    })
}

/// Tags have a `key`, and variables a `name`.
pub(super) fn pairs(pairs: &Pairs, key: &str) -> Value {
    pairs.iter().map(|(name, value)| json!({key: name, "value": value})).collect()
}

pub(super) fn tagged_task(cluster: &str, id: &str, record: &TaskRecord, definition: &Definition) -> Value {
    let mut task = task(cluster, id, record, definition);
    task["tags"] = pairs(&record.task.tags, "key");
    task
}

pub(super) fn task(cluster: &str, id: &str, record: &TaskRecord, definition: &Definition) -> Value {
    let task = &record.task;
    let started = task.started.or((!record.scheduled).then_some(record.created));
    let overrides = definition.containers.iter().map(|container| {
        let own = task.environment.iter().find(|(name, _)| *name == container.name);
        json!({"name": container.name, "environment": own.map(|(_, variables)| pairs(variables, "name"))})
    });
    let is_hosted = definition.network != Network::Awsvpc;
    let group = match &task.service {
        Some(service) => format!("service:{service}"),
        None => format!("family:{}", definition.family),
    };
    json!({
        "taskArn": arn("ecs", &format!("task/{cluster}/{id}")),
        "clusterArn": cluster_arn(cluster),
        "taskDefinitionArn": definition_arn(&task.definition),
        "containerInstanceArn": is_hosted.then(|| arn("ecs", &format!("container-instance/{cluster}/{}", task.host_id()))),
        "launchType": if task.external { "EXTERNAL" } else if is_hosted { "EC2" } else { "FARGATE" },
        "group": group,
        "version": record.version,
        "lastStatus": task.last_status.wire(),
        "desiredStatus": task.desired_status.wire(),
        "healthStatus": task.health.wire(),
        "availabilityZone": task.zone,
        "createdAt": seconds(record.created),
        "startedAt": if task.last_status >= Status::Running { started.map(seconds) } else { None },
        "stoppingAt": record.stopping.map(seconds),
        "startedBy": task.started_by,
        "stopCode": task.stop.as_ref().map(|stop| stop.code),
        "stoppedReason": task.stop.as_ref().map(|stop| &stop.reason),
        "overrides": {"containerOverrides": overrides.collect::<Value>()},
        "attachments": (!is_hosted).then(|| attachment(id, task)).into_iter().collect::<Value>(),
        "containers": definition.containers.iter().map(|own| container(id, task, definition.network, own)).collect::<Value>(),
    })
}

fn attachment(id: &str, task: &Task) -> Value {
    if task.last_status == Status::Provisioning {
        return json!({"id": id, "type": "ElasticNetworkInterface", "status": "PRECREATED", "details": []});
    }
    let details = json!([
        {"name": "networkInterfaceId", "value": format!("eni-{}", task.host_id())},
        {"name": if task.ip.is_ipv4() { "privateIPv4Address" } else { "ipv6Address" }, "value": task.ip},
    ]);
    json!({"id": id, "type": "ElasticNetworkInterface", "status": "ATTACHED", "details": details})
}

fn container(id: &str, task: &Task, network: Network, container: &Container) -> Value {
    let address_key = if task.ip.is_ipv4() { "privateIpv4Address" } else { "ipv6Address" };
    let has_interface = network == Network::Awsvpc && task.last_status > Status::Provisioning;
    let is_bound = network != Network::Awsvpc && task.last_status >= Status::Running;
    let bound_ports = if is_bound { &container.ports[..] } else { &[] };
    let bindings = bound_ports.iter().map(|port| {
        let host_port = task.host_ports.get(port).unwrap_or(port);
        json!({"bindIP": "0.0.0.0", "containerPort": port, "hostPort": host_port, "protocol": "tcp"})
    });
    let interface = has_interface.then(|| json!({"attachmentId": id, address_key: task.ip}));
    json!({
        "name": container.name,
        "lastStatus": if task.last_status < Status::Running { Status::Pending } else { task.last_status }.wire(),
        "healthStatus": if container.health_check { task.health } else { Health::Unknown }.wire(),
        "exitCode": task.stop.as_ref().and_then(|stop| stop.exit_code),
        "networkInterfaces": interface.into_iter().collect::<Value>(),
        "networkBindings": bindings.collect::<Value>(),
    })
}

/// An event's detail is a described task with ISO times, another attachment type and no health.
pub(super) fn event(cluster: &str, id: &str, record: &TaskRecord, definition: &Definition) -> Value {
    let mut detail = task(cluster, id, record, definition);
    for time in ["createdAt", "startedAt", "stoppingAt"] {
        if !detail[time].is_null() {
            detail[time] = humantime::format_rfc3339_millis(record.created).to_string().into();
        }
    }
    detail["healthStatus"] = Value::Null;
    for container in detail["containers"].as_array_mut().into_iter().flatten() {
        container["healthStatus"] = Value::Null;
    }
    for attachment in detail["attachments"].as_array_mut().into_iter().flatten() {
        attachment["type"] = "eni".into();
    }
    drop_nulls(&mut detail);
    json!({
        "version": "0",
        "id": format!("{id}-{}", record.version),
        "source": "aws.ecs",
        "detail-type": "ECS Task State Change",
        "account": ACCOUNT,
        "region": REGION,
        "time": humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
        "resources": [detail["taskArn"]],
        "detail": detail,
    })
}
