//! `task_hosts`: `TASKID.domain` for each task of a service or a family.

use std::num::NonZeroU16;

use schemars::JsonSchema;
use serde::Deserialize;

use super::checks::{aws_name, check_zone};
use super::fault::refuse;
use super::{Fault, Host, Upstream};

/// Give one of `service` and `family`.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TaskHosts {
    /// What follows the task's id.
    pub domain: Host,
    pub cluster: String,
    pub service: Option<String>,
    /// A task definition's family, for tasks that `RunTask` starts.
    pub family: Option<String>,
    /// The container's port. Default: its only mapped one.
    pub port: Option<NonZeroU16>,
    /// Also keep an A record to each task's public address, for clients that connect directly.
    pub records: Option<Records>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Records {
    /// The Route 53 hosted zone.
    pub zone_id: String,
}

impl TaskHosts {
    /// The name of its route and its upstream.
    pub fn name(&self) -> String {
        format!("tasks:{}", self.domain)
    }

    pub fn wildcard(&self) -> Host {
        self.domain.wildcard()
    }

    /// Its upstream: `defaults`, without the options that choose among backends or scale them.
    pub fn upstream(&self, defaults: Upstream) -> Upstream {
        Upstream {
            port: self.port.or(defaults.port),
            sticky: None,
            wake: None,
            health_check: None,
            balance: Default::default(),
            ..defaults
        }
    }

    /// The id in `host`, if that is a task's name in this domain.
    pub fn task<'a>(&self, host: &'a str) -> Option<&'a str> {
        let (id, domain) = host.split_once('.')?;
        (domain == self.domain.as_str() && id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .then_some(id)
    }

    pub(super) fn check(&self, earlier: &[Self]) -> Result<(), Fault> {
        if self.domain.suffix().is_some() {
            return refuse("domain", "leave out the `*.`; the task's id goes there");
        }
        if earlier.iter().any(|other| other.domain == self.domain) {
            return refuse("domain", "an earlier entry has this domain; give each its own");
        }
        match (&self.service, &self.family) {
            (Some(name), None) => aws_name("service", name)?,
            (None, Some(name)) if name.contains(':') => return refuse("family", "leave out the revision"),
            (None, Some(name)) => aws_name("family", name)?,
            _ => return Err(Fault::new("give exactly one of `service` and `family`")),
        }
        aws_name("cluster", &self.cluster)?;
        self.records.iter().try_for_each(|records| check_zone("records.zone_id", &records.zone_id))
    }
}
