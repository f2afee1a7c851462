//! The addresses of container instances, at which bridge and host tasks are reached.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::cache::Cache;
use super::{Round, short_name};
use crate::aws::Aws;

/// The longest pause between two look-ups of a host that AWS does not know.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// By the container instance's ARN.
#[derive(Default)]
pub struct Hosts(Cache<Host>);

enum Host {
    At(IpAddr),
    /// An ECS Anywhere host, by its id in Systems Manager. Neither ECS nor EC2 will ever know its address.
    External(String),
    /// ECS or EC2 does not know it. Their reads may lag, so they are asked again, ever more rarely.
    Unknown {
        cause: String,
        since: Instant,
        retry: Instant,
    },
}

impl Hosts {
    /// Looks up those of `arns` that are new, or due for another try.
    pub async fn fetch_missing(&mut self, aws: &Aws, cluster: &str, arns: BTreeSet<&str>, round: &mut Round) {
        let mut due = self.0.lacking(arns.iter().copied());
        let is_due =
            |arn: &&str| matches!(self.0.get(arn), Some(Host::Unknown { retry, .. }) if *retry <= Instant::now());
        due.extend(arns.into_iter().filter(is_due));
        for batch in due.chunks(100) {
            let answer = aws.call("ecs:DescribeContainerInstances", |aws| {
                let arns = batch.iter().map(|arn| (*arn).to_owned()).collect();
                aws.ecs.describe_container_instances().cluster(cluster).set_container_instances(Some(arns)).send()
            });
            let Some(answer) = round.check(answer.await) else { break };
            let ids: HashMap<_, _> = (answer.container_instances().iter())
                .filter_map(|host| Some((host.container_instance_arn()?, host.ec2_instance_id()?)))
                .collect();
            let mut on_ec2 = Vec::new();
            for &arn in batch {
                match ids.get(arn) {
                    Some(&id) if id.starts_with("mi-") => self.0.add(arn, Host::External(id.to_owned())),
                    Some(&id) => on_ec2.push((arn, id)),
                    None => self.miss(arn, format!("ECS names no EC2 instance for its host {}", short_name(arn))),
                }
            }
            if on_ec2.is_empty() {
                continue;
            }
            let ids: Vec<_> = on_ec2.iter().map(|(_, id)| *id).collect();
            let Some(addresses) = round.check(aws.instance_addresses(&ids).await) else { break };
            for (arn, id) in on_ec2 {
                match addresses.get(id) {
                    Some(address) => self.0.add(arn, Host::At(*address)),
                    None => self.miss(arn, format!("EC2 gives no address for its host {id}")),
                }
            }
        }
    }

    /// The address, or why there is none. `None` while no look-up has been answered.
    pub fn address(&self, arn: &str) -> Option<Result<IpAddr, String>> {
        Some(match self.0.get(arn)? {
            Host::At(address) => Ok(*address),
            Host::External(id) => Err(format!(
                "it runs on the ECS Anywhere host {id}, whose address ECS does not tell; register it in Cloud Map, or \
                 name it with `servers` or `dns`"
            )),
            Host::Unknown { cause, .. } => Err(format!("{cause}; check that the instance still runs")),
        })
    }

    fn miss(&mut self, arn: &str, cause: String) {
        let now = Instant::now();
        let since = match self.0.get(arn) {
            Some(Host::Unknown { since, .. }) => *since,
            _ => now,
        };
        self.0.add(arn, Host::Unknown { cause, since, retry: now + (now - since).min(LONGEST_PAUSE) });
    }
}
