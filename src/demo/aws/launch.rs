//! The ECS calls that start and stop tasks.

use serde_json::{Value, json};

use super::model::{Account, Pairs, Stop, check_tags};
use super::wire::{Answer, Input, Refusal, short};
use super::{Aws, Definition, Network, arn, shapes};

const LONGEST_OVERRIDES: usize = 8192;

pub(super) fn run_task(account: &mut Account, cluster: &str, input: &Input) -> Answer {
    let token = input.text("clientToken");
    if token.is_some_and(|token| token.len() > 64 || !token.bytes().all(|byte| byte.is_ascii_graphic())) {
        return input.refuse("clientToken can hold up to 64 printable ASCII characters.");
    }
    match token.and_then(|token| account.client_tokens.get(token)) {
        Some((request, answer)) if *request == input.body => return Ok(answer.clone()),
        Some(_) => return Err(Refusal::misuse("ConflictException", "The token was used with other parameters.")),
        None => {}
    }
    let answer = start(account, cluster, input)?;
    account.client_tokens.extend(token.map(|token| (token.to_owned(), (input.body.clone(), answer.clone()))));
    Ok(answer)
}

fn start(account: &mut Account, cluster: &str, input: &Input) -> Answer {
    let unknown = || Refusal::new(400, "ClientException", "TaskDefinition not found.");
    let (name, definition) = account.definition(input.required("taskDefinition")?).ok_or_else(unknown)?;
    let (name, definition) = (name.clone(), definition.clone());
    let started_by = input.text("startedBy");
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-/_".contains(c);
    if started_by.is_some_and(|text| text.len() > 128 || !text.chars().all(is_allowed)) {
        return input.refuse("startedBy can hold up to 128 letters, numbers, hyphens, slashes and underscores.");
    }
    check_capacity(input, &definition)?;
    check_network(input, &definition)?;
    let (count, environment) = (input.limit("count", 1, 10)?, environment(input, &definition)?);
    let tags = pairs(&input.body["tags"], "key");
    check_tags(&tags).or_else(|cause| input.refuse(cause))?;
    if let Some(reason) = account.behaviour(&definition.family).no_capacity {
        let failure = json!({"arn": arn("ecs", &format!("container-instance/{cluster}/0")), "reason": reason});
        return Ok(json!({"tasks": [], "failures": [failure]}));
    }
    let tasks = (0..count).map(|_| {
        let id = account.schedule(cluster, &name, |task| {
            task.tags = tags.iter().cloned().collect();
            task.environment.clone_from(&environment);
            task.started_by = started_by.map(str::to_owned);
        });
        shapes::tagged_task(cluster, &id, &account.clusters[cluster].tasks[&id], &definition)
    });
    Ok(json!({"tasks": tasks.collect::<Value>(), "failures": []}))
}

fn check_capacity(input: &Input, definition: &Definition) -> Answer<()> {
    let strategy = items(&input.body["capacityProviderStrategy"]);
    let with = |key: &str| strategy.iter().filter(|item| item[key].as_u64() > Some(0)).count();
    match input.text("launchType") {
        Some(_) if !strategy.is_empty() => {
            input.refuse("Specifying both a launch type and capacity provider strategy is not supported.")
        }
        Some("FARGATE") if definition.network != Network::Awsvpc => {
            Err(unfit("Task definition does not support launch_type FARGATE."))
        }
        Some("FARGATE" | "EC2" | "EXTERNAL") => Ok(()),
        Some(_) => input.refuse("launchType must be FARGATE, EC2 or EXTERNAL."),
        None if strategy.iter().any(|item| !item["capacityProvider"].is_string()) => {
            input.refuse("capacityProvider is required.")
        }
        None if with("base") > 1 || (strategy.len() > 1 && with("weight") == 0) => {
            input.refuse("One capacity provider at most can have a base, and one at least must have a weight.")
        }
        None => Ok(()),
    }
}

fn check_network(input: &Input, definition: &Definition) -> Answer<()> {
    let network = &input.body["networkConfiguration"]["awsvpcConfiguration"];
    match (definition.network == Network::Awsvpc, network.is_object()) {
        (true, false) => Err(unfit("Network Configuration must be provided when networkMode 'awsvpc' is specified.")),
        (false, true) => {
            Err(unfit("Network Configuration is not valid for the given networkMode of this task definition."))
        }
        (true, true) if !(1..=16).contains(&items(&network["subnets"]).len()) => {
            input.refuse("subnets must have 1 to 16 items.")
        }
        _ if items(&network["securityGroups"]).len() > 5 => input.refuse("securityGroups can have at most 5 items."),
        _ if !matches!(network["assignPublicIp"].as_str(), None | Some("ENABLED" | "DISABLED")) => {
            input.refuse("assignPublicIp must be ENABLED or DISABLED.")
        }
        _ => Ok(()),
    }
}

fn environment(input: &Input, definition: &Definition) -> Answer<Vec<(String, Pairs)>> {
    let overrides = &input.body["overrides"];
    if overrides.to_string().len() > LONGEST_OVERRIDES {
        return Err(unfit("Container Overrides length must be at most 8192"));
    }
    let read = |item: &Value| match definition.containers.iter().find(|container| item["name"] == container.name) {
        Some(container) => Ok((container.name.clone(), pairs(&item["environment"], "name").into_iter().collect())),
        None => input.refuse(format!("Override for container named {} is not in the TaskDefinition.", item["name"])),
    };
    items(&overrides["containerOverrides"]).iter().map(read).collect()
}

pub(super) fn stop_task(account: &mut Account, cluster: &str, input: &Input) -> Answer {
    let (id, reason) = (short(input.required("task")?), input.text("reason").unwrap_or("Task stopped by user"));
    if reason.len() > 255 {
        return input.refuse("reason can hold up to 255 characters.");
    }
    let record = account.clusters.get_mut(cluster).and_then(|cluster| cluster.tasks.get_mut(id));
    let record = record.ok_or_else(|| unfit("The referenced task was not found."))?;
    record.stop(Stop { code: "UserInitiated", reason: reason.to_owned(), exit_code: None });
    Ok(json!({"task": shapes::task(cluster, id, record, &account.definitions[&record.task.definition])}))
}

impl Aws {
    /// Ends a task as if it had stopped by itself.
    pub fn crash_task(&self, id: &str, stop: Stop) {
        self.shared.account.lock().record(id).expect("no such task").stop(stop);
    }
}

/// Sets the desired count, and gives the service's name.
pub(super) fn update_service<'a>(account: &mut Account, cluster: &str, input: &'a Input) -> Answer<&'a str> {
    let name = short(input.required("service")?);
    let Some(count @ 0..=5000) = input.body["desiredCount"].as_i64() else {
        return input.refuse("desiredCount must be between 0 and 5000.");
    };
    match account.clusters.get_mut(cluster).and_then(|cluster| cluster.services.get_mut(name)) {
        None => return Err(Refusal::new(400, "ServiceNotFoundException", "Service not found.")),
        Some(service) if !service.active => {
            return Err(Refusal::new(400, "ServiceNotActiveException", "Service was not ACTIVE."));
        }
        Some(service) => service.desired = Some(count as usize),
    }
    Ok(name)
}

/// A well-formed request that does not fit what the account holds.
fn unfit(message: &str) -> Refusal {
    Refusal::new(400, "InvalidParameterException", message)
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn pairs(list: &Value, key: &str) -> Vec<(String, String)> {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    items(list).iter().map(|item| (text(&item[key]), text(&item["value"]))).collect()
}
