//! Follows the services of one ECS cluster. Tags change rarely, so a quarter of them is described each round.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Instant;

use aws_sdk_ecs::types::{self as sdk, ServiceField};

use super::doubts::Doubts;
use super::round::{check_described, required};
use super::{Description, Round, all_pages, millis, own_tags, short_name};
use crate::aws::{self, Aws};

const TAG_ROUNDS: usize = 4;

#[derive(Default)]
pub struct Services {
    described: HashMap<String, Instant>,
    lost_tags: Doubts,
}

type Known = BTreeMap<String, Description>;

impl Services {
    /// Brings `known` up to date. A service that has left the list stays until its description says that it is gone.
    pub async fn update(&mut self, aws: &Aws, cluster: &str, known: &mut Known, round: &mut Round) {
        const ACTION: &str = "ecs:DescribeServices";
        let Some(listed) = round.check(list(aws, cluster).await) else { return };
        for batch in self.due(&listed, known).chunks(10) {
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
            }
        }
    }

    /// The services that have left the list, the new ones, and those whose tags are the oldest.
    fn due(&self, listed: &BTreeSet<String>, known: &Known) -> Vec<String> {
        let mut due: Vec<_> = known.keys().filter(|name| !listed.contains(*name)).cloned().collect();
        let mut by_age: Vec<_> = listed.iter().cloned().collect();
        by_age.sort_by_key(|name| self.described.get(name).copied());
        let new = listed.iter().filter(|name| !self.described.contains_key(*name)).count();
        let count = due.len() + new + (listed.len() - new).div_ceil(TAG_ROUNDS);
        due.extend(by_age);
        due.truncate(count.next_multiple_of(10));
        due
    }

    fn apply(&mut self, name: &str, service: &sdk::Service, known: &mut Known, round: &mut Round) {
        let tags = own_tags(service.tags().iter().filter_map(|tag| Some((tag.key()?, tag.value().unwrap_or("")))));
        let is_loss = service.tags().is_empty() && known.get(name).is_some_and(|old| !old.tags.is_empty());
        if self.lost_tags.believes(name, is_loss, round) {
            known.insert(name.to_owned(), Description { tags, created: millis(service.created_at()) });
            self.described.insert(name.to_owned(), Instant::now());
        } else {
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
