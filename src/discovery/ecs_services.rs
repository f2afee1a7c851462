//! Follows the services of one ECS cluster. Tags change rarely, so a quarter of them is described each round.
//! One that is being deployed is described in every round.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use aws_sdk_ecs::types::{self as sdk, ServiceField};

use super::doubts::Doubts;
use super::round::{check_described, required};
use super::{Description, Round, all_pages, drain, ecs_schedule, millis, own_tags, short_name};
use crate::aws::{self, Aws};

const TAG_ROUNDS: usize = 4;

#[derive(Default)]
pub struct Services {
    described: HashMap<String, Instant>,
    lost_tags: Doubts,
    /// Those that have `berthgate.drain=true`, which is a tag for tasks.
    pub tagged_to_drain: BTreeSet<String>,
}

type Known = BTreeMap<String, Description>;

impl Services {
    /// Brings `known` up to date. A service that has left the list stays until its description says that it is gone.
    pub async fn update(
        &mut self,
        aws: &Aws,
        cluster: &str,
        known: &mut Known,
        deploying: &BTreeSet<String>,
        round: &mut Round,
    ) {
        const ACTION: &str = "ecs:DescribeServices";
        let Some(listed) = round.check(list(aws, cluster).await) else { return };
        for batch in self.due(&listed, known, deploying).chunks(10) {
            let answer = aws.call(ACTION, |aws| {
                let request = aws.ecs.describe_services().cluster(cluster).include(ServiceField::Tags);
                request.set_services(Some(batch.to_vec())).send()
            });
            let Some(answer) = round.check(answer.await) else { if round.throttled() { break } else { continue } };
            let mut gone = check_described(ACTION, answer.services().len(), answer.failures(), round);
            for service in answer.services() {
                let Some(name) = service.service_name().filter(|name| batch.iter().any(|asked| asked == name)) else {
                    continue;
                };
                if listed.contains(name) || service.status() == Some("ACTIVE") {
                    self.apply(name, service, known, round);
                } else {
                    gone.push(name);
                }
            }
            // A listed service that is missing is too new or just gone; the next list tells which.
            for name in gone.into_iter().filter(|name| !listed.contains(*name)) {
                known.remove(name);
                self.described.remove(name);
                self.lost_tags.forget(name);
                self.tagged_to_drain.remove(name);
            }
        }
    }

    /// The services that have left the list, the new ones, those being deployed, and those whose tags are the oldest.
    fn due(&self, listed: &BTreeSet<String>, known: &Known, deploying: &BTreeSet<String>) -> Vec<String> {
        let mut due: Vec<_> = known.keys().filter(|name| !listed.contains(*name)).cloned().collect();
        let mut by_age: Vec<_> = listed.iter().cloned().collect();
        let can_wait = |name: &String| self.described.contains_key(name) && !deploying.contains(name);
        by_age.sort_by_key(|name| (can_wait(name), self.described.get(name).copied()));
        let urgent = listed.iter().filter(|name| !can_wait(name)).count();
        let count = due.len() + urgent + (listed.len() - urgent).div_ceil(TAG_ROUNDS);
        due.extend(by_age);
        due.truncate(count.next_multiple_of(10));
        due
    }

    fn apply(&mut self, name: &str, service: &sdk::Service, known: &mut Known, round: &mut Round) {
        let mut tags = own_tags(service.tags().iter().filter_map(|tag| Some((tag.key()?, tag.value().unwrap_or("")))));
        // It is no option of a route, and would make the service's tags faulty.
        tags.retain(|key, _| !drain::is_drain_tag(key));
        if drain::is_asked(service.tags()) == Ok(true) {
            self.tagged_to_drain.insert(name.to_owned());
        } else {
            self.tagged_to_drain.remove(name);
        }
        let schedule = Some(ecs_schedule::read(service, known.get(name).and_then(|old| old.schedule.as_ref())));
        let is_loss = service.tags().is_empty() && known.get(name).is_some_and(|old| !old.tags.is_empty());
        if self.lost_tags.believes(name, is_loss, round) {
            known.insert(name.to_owned(), Description { tags, created: millis(service.created_at()), schedule });
            self.described.insert(name.to_owned(), Instant::now());
        } else {
            known.entry(name.to_owned()).or_default().schedule = schedule;
            // As a new one, it is described in the next round.
            self.described.remove(name);
        }
    }
}

async fn list(aws: &Aws, cluster: &str) -> Result<BTreeSet<String>, aws::Error> {
    const ACTION: &str = "ecs:ListServices";
    let arns = all_pages(ACTION, |token| async move {
        let page = aws
            .call(ACTION, |aws| aws.ecs.list_services().cluster(cluster).max_results(100).set_next_token(token).send());
        let page = page.await?;
        Ok((required(ACTION, page.service_arns)?, page.next_token))
    });
    Ok(arns.await?.iter().map(|arn| short_name(arn).to_owned()).collect())
}
