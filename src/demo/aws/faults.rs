//! What stands before every call: counting, rate limits and injected faults.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::wire::Refusal;

/// A way for calls to go wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
pub enum Fault {
    /// HTTP 500.
    Error,
    Throttle,
    AccessDenied,
    /// No answer until `Aws::heal`.
    Hang,
    /// HTTP 200 with `{}`.
    NoMembers,
    /// HTTP 200 with the usual members, but nothing in any list.
    EmptyLists,
    /// HTTP 200 with services that have no tags.
    NoTags,
}

/// A default rate limit of AWS, which several calls may share.
#[derive(Debug, Serialize)]
pub struct Quota {
    pub name: &'static str,
    pub burst: f64,
    pub per_second: f64,
}

impl Quota {
    pub(super) fn of(call: &str) -> Option<Self> {
        let (name, burst, per_second) = match call {
            "ecs:ListTasks" | "ecs:DescribeTasks" | "ecs:DescribeContainerInstances" => ("tasks", 100.0, 20.0),
            "ecs:ListServices" | "ecs:DescribeServices" => ("services", 100.0, 20.0),
            "ecs:DescribeTaskDefinition" => ("definitions", 50.0, 20.0),
            "ecs:RunTask" | "ecs:StopTask" => ("launches", 100.0, 40.0),
            "ecs:DescribeServiceDeployments" => ("deployments", 50.0, 20.0),
            "ecs:UpdateService" | "ecs:StopServiceDeployment" => ("updates", 50.0, 5.0),
            "servicediscovery:DiscoverInstances" => ("instances", 2000.0, 1000.0),
            _ => return None,
        };
        Some(Self { name, burst, per_second })
    }
}

#[derive(Default)]
pub(super) struct Gate {
    pub rules: Vec<Rule>,
    pub counts: BTreeMap<String, u64>,
    buckets: BTreeMap<&'static str, (f64, Instant)>,
    pub misuses: Vec<String>,
}

pub(super) struct Rule {
    pub calls: String,
    pub text: String,
    pub fault: Fault,
    /// It ends with the first call that it meets.
    pub once: bool,
}

impl Gate {
    /// Counts a call and takes it from its rate limit.
    pub fn admit(&mut self, call: &str) -> Result<(), Refusal> {
        *self.counts.entry(call.to_owned()).or_default() += 1;
        let Some(Quota { name, burst, per_second }) = Quota::of(call) else { return Ok(()) };
        let now = Instant::now();
        let (tokens, at) = self.buckets.entry(name).or_insert((burst, now));
        *tokens = burst.min(*tokens + (now - *at).as_secs_f64() * per_second);
        *at = now;
        if *tokens < 1.0 {
            return Err(Refusal { misuse: true, ..throttled(call) });
        }
        *tokens -= 1.0;
        Ok(())
    }

    pub fn fault(&mut self, call: &str, request: &str) -> Option<Fault> {
        let at = self.rules.iter().rposition(|rule| call.starts_with(&rule.calls) && request.contains(&rule.text))?;
        let fault = self.rules[at].fault;
        if self.rules[at].once {
            self.rules.remove(at);
        }
        Some(fault)
    }

    pub fn note(&mut self, call: &str, refusal: &Refusal) {
        if refusal.misuse && self.misuses.len() < 100 {
            self.misuses.push(format!("{call}: {}: {}", refusal.code, refusal.message));
        }
    }
}

impl Fault {
    /// `None` if the call is answered, and [`Self::spoil`] applies.
    pub(super) fn refusal(self, call: &str) -> Option<Refusal> {
        // AWS's own text names the action. This one does not, so a client's message must.
        let denied = "The caller is not authorized to perform this operation.";
        Some(match self {
            Self::NoMembers | Self::EmptyLists | Self::NoTags => return None,
            Self::Error | Self::Hang if call.starts_with("ecs:") => {
                Refusal::new(500, "ServerException", "Server error")
            }
            Self::Error | Self::Hang => Refusal::new(500, "InternalFailure", "Server error"),
            Self::Throttle => throttled(call),
            Self::AccessDenied if call.starts_with("ec2:") => Refusal::new(403, "UnauthorizedOperation", denied),
            Self::AccessDenied if call.starts_with("cloudwatch:") => Refusal::new(403, "AccessDenied", denied),
            Self::AccessDenied => Refusal::new(400, "AccessDeniedException", denied),
        })
    }

    /// Makes a true answer wrong.
    pub(super) fn spoil(self, output: &mut Value) {
        let Some(members) = output.as_object_mut() else { return };
        match self {
            Self::NoMembers => members.clear(),
            Self::EmptyLists => {
                for (name, member) in members {
                    match name.as_str() {
                        "nextToken" | "NextToken" => *member = Value::Null,
                        "ServiceAttributes" => member["Attributes"] = Value::Null,
                        _ if member.is_array() => *member = json!([]),
                        _ => {}
                    }
                }
            }
            Self::NoTags => {
                for service in members.get_mut("services").and_then(Value::as_array_mut).into_iter().flatten() {
                    service["tags"] = Value::Null;
                }
            }
            Self::Error | Self::Throttle | Self::AccessDenied | Self::Hang => {}
        }
    }
}

fn throttled(call: &str) -> Refusal {
    match call {
        _ if call.starts_with("ec2:") => Refusal::new(503, "RequestLimitExceeded", "Request limit exceeded."),
        _ if call.ends_with(":DiscoverInstances") => Refusal::new(400, "RequestLimitExceeded", "Rate exceeded"),
        _ if call.starts_with("cloudwatch:") => Refusal::new(400, "Throttling", "Rate exceeded"),
        _ => Refusal::new(400, "ThrottlingException", "Rate exceeded"),
    }
}
