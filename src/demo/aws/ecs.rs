//! Which ECS call is which, and those that only read.

use serde_json::{Value, json};

use super::model::{Account, Cluster};
use super::wire::{Answer, Input, Refusal, short};
use super::{Status, arn, deployment_calls, launch, shapes};

pub(super) fn answer(account: &mut Account, action: &str, input: &Input) -> Answer {
    match action {
        "DescribeTaskDefinition" => return describe_definition(account, input),
        "DescribeServiceDeployments" => return deployment_calls::describe(account, input),
        "StopServiceDeployment" => {
            account.changes.push((action.to_owned(), input.body.clone()));
            return deployment_calls::stop(account, input);
        }
        _ => {}
    }
    let name = short(input.text("cluster").unwrap_or("default"));
    if !account.clusters.contains_key(name) {
        return Err(Refusal::new(400, "ClusterNotFoundException", "Cluster not found."));
    }
    if action == "ListTasks" && input.text("nextToken").is_none() && input.text("desiredStatus") != Some("STOPPED") {
        *account.polls.entry(name.to_owned()).or_default() += 1;
    }
    if matches!(action, "RunTask" | "StopTask" | "UpdateService") {
        account.changes.push((action.to_owned(), input.body.clone()));
    }
    match action {
        "RunTask" => launch::run_task(account, name, input),
        "StopTask" => launch::stop_task(account, name, input),
        "UpdateService" => {
            let service = launch::update_service(account, name, input)?;
            Ok(json!({"service": Call { account, name, cluster: &account.clusters[name], input }.service(service)}))
        }
        _ => read(account, name, action, input),
    }
}

fn read(account: &Account, name: &str, action: &str, input: &Input) -> Answer {
    let call = Call { account, name, cluster: &account.clusters[name], input };
    match action {
        "ListTasks" => call.list_tasks(),
        "DescribeTasks" => call.describe_tasks(),
        "ListServices" => call.list_services(),
        "DescribeServices" => call.describe_services(),
        "DescribeContainerInstances" => call.describe_container_instances(),
        _ => Err(Refusal::misuse("UnknownOperationException", "The stand-in does not know this call.")),
    }
}

fn describe_definition(account: &Account, input: &Input) -> Answer {
    let unknown = || Refusal::new(400, "ClientException", "Unable to describe task definition.");
    let (name, definition) = account.definition(input.required("taskDefinition")?).ok_or_else(unknown)?;
    Ok(json!({"taskDefinition": shapes::definition(name, definition)}))
}

/// A call about one cluster.
struct Call<'a> {
    account: &'a Account,
    name: &'a str,
    cluster: &'a Cluster,
    input: &'a Input,
}

impl Call<'_> {
    fn list_tasks(&self) -> Answer {
        let desired = self.input.text("desiredStatus").unwrap_or("RUNNING");
        if ![Status::Running, Status::Pending, Status::Stopped].iter().any(|status| status.wire() == desired) {
            return self.input.refuse("desiredStatus must be RUNNING, PENDING or STOPPED.");
        }
        let service = self.input.text("serviceName").map(short);
        if service.is_some_and(|service| !self.cluster.services.contains_key(service)) {
            return Err(Refusal::new(400, "ServiceNotFoundException", "Service not found."));
        }
        let family = self.input.text("family");
        let tasks = self.cluster.tasks.iter().filter(|(_, record)| {
            record.task.desired_status.wire() == desired
                && (service.is_none() || record.task.service.as_deref() == service)
                && family.is_none_or(|family| record.task.family() == family)
        });
        let page = self.input.page("nextToken", self.input.limit("maxResults", 100, 100)?, tasks)?;
        let arns: Vec<_> = page.items.iter().map(|(id, _)| self.arn("task", id)).collect();
        Ok(json!({"taskArns": arns, "nextToken": page.token}))
    }

    fn describe_tasks(&self) -> Answer {
        let shape = if self.wants_tags() { shapes::tagged_task } else { shapes::task };
        self.describe("tasks", 100, "task", |id| {
            let record = self.cluster.tasks.get(id).filter(|record| !record.task.missing)?;
            Some(shape(self.name, id, record, &self.account.definitions[&record.task.definition]))
        })
    }

    fn list_services(&self) -> Answer {
        let services = self.cluster.services.iter().filter(|(_, service)| service.active);
        let page = self.input.page("nextToken", self.input.limit("maxResults", 10, 100)?, services)?;
        let arns: Vec<_> = page.items.iter().map(|(name, _)| self.arn("service", name)).collect();
        Ok(json!({"serviceArns": arns, "nextToken": page.token}))
    }

    fn describe_services(&self) -> Answer {
        self.describe("services", 10, "service", |name| self.service(name))
    }

    fn service(&self, name: &str) -> Option<Value> {
        let service = self.cluster.services.get(name)?;
        let tasks = || self.cluster.tasks.values().map(|it| &it.task).filter(|it| it.service.as_deref() == Some(name));
        let wanted = tasks().filter(|task| task.desired_status == Status::Running).count();
        let target_group = service.load_balanced.then(|| arn("elasticloadbalancing", &format!("targetgroup/{name}/0")));
        let mut described = json!({
            "serviceArn": self.arn("service", name),
            "serviceName": name,
            "clusterArn": shapes::cluster_arn(self.name),
            "status": if service.active { "ACTIVE" } else { "INACTIVE" },
            "createdAt": service.created,
            "desiredCount": service.desired.or(service.stated_count).unwrap_or(wanted),
            "runningCount": tasks().filter(|task| task.last_status == Status::Running).count(),
            "pendingCount": tasks().filter(|task| task.last_status < Status::Running).count(),
            "taskDefinition": service.definition.as_deref().map(shapes::definition_arn),
            "loadBalancers": target_group.iter().map(|arn| json!({"targetGroupArn": arn})).collect::<Value>(),
            "serviceRegistries": service.registry.iter().map(|arn| json!({"registryArn": arn})).collect::<Value>(),
            "networkConfiguration": service.network,
            "tags": (self.wants_tags() && !service.tags.is_empty()).then(|| shapes::pairs(&service.tags, "key")),
        });
        let path = format!("{}/{name}", self.name);
        deployment_calls::add_to_service(&mut described, &path, service, &tasks().collect::<Vec<_>>());
        Some(described)
    }

    fn wants_tags(&self) -> bool {
        self.input.list("include").contains(&"TAGS")
    }

    fn describe_container_instances(&self) -> Answer {
        self.describe("containerInstances", 100, "container-instance", |id| {
            let task = self.account.hosted_tasks().find(|task| task.host_id() == id)?;
            let kind = if task.external { "mi" } else { "i" };
            Some(json!({
                "containerInstanceArn": self.arn("container-instance", id),
                "ec2InstanceId": format!("{kind}-{id}"),
                "status": "ACTIVE",
                "agentConnected": true,
            }))
        })
    }

    /// Describes the batch under `key`. An unknown item is a failure inside a successful answer.
    fn describe(&self, key: &str, most: usize, kind: &str, find: impl Fn(&str) -> Option<Value>) -> Answer {
        let (mut found, mut failures) = (Vec::new(), Vec::new());
        for name in self.input.batch(key, most)?.into_iter().map(short) {
            match find(name) {
                Some(item) => found.push(item),
                None => failures.push(json!({"arn": self.arn(kind, name), "reason": "MISSING"})),
            }
        }
        // AWS does not promise the order of the request.
        fastrand::shuffle(&mut found);
        Ok(json!({key: found, "failures": failures}))
    }

    fn arn(&self, kind: &str, name: &str) -> String {
        arn("ecs", &format!("{kind}/{}/{name}", self.name))
    }
}
