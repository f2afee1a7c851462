//! Watches one Cloud Map namespace.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use aws_sdk_servicediscovery::types::{
    HealthStatusFilter, HttpInstanceSummary, ServiceFilter, ServiceFilterName, ServiceSummary,
};
use futures_util::{StreamExt, stream};

use super::doubts::Doubts;
use super::round::{empty_answer, required};
use super::store::put;
use super::{InventoryStore, Namespace, PollTimer, Round, Source, all_pages, cloud_map_instance, millis, own_tags};
use crate::aws::{self, Aws, Kind};
use crate::config::tags::{self, Tags};
use crate::telemetry::problems;

/// Tags and attributes cost two calls for each service, so a quarter of the services is read each round.
const TAG_ROUNDS: usize = 4;
const CALLS_AT_ONCE: usize = 8;

struct Watcher {
    aws: Arc<Aws>,
    store: Arc<InventoryStore>,
    /// The name or id in the configuration.
    key: String,
    namespace: Namespace,
    identity: Option<Identity>,
    /// As last listed, by service.
    summaries: BTreeMap<String, ServiceSummary>,
    described: HashMap<String, Instant>,
    /// As last read, by service.
    attributes: HashMap<String, Tags>,
    lost_instances: Doubts,
    lost_tags: Doubts,
}

#[derive(Clone)]
struct Identity {
    /// Its ARN or its id: see [`handle`].
    id: String,
    /// What `DiscoverInstances` knows the namespace by. It differs from the name once a name is reused.
    http_name: String,
    owner: Option<String>,
}

pub async fn watch(aws: Arc<Aws>, store: Arc<InventoryStore>, key: String) {
    let source = Source::Namespace(key.clone());
    let known = store.inventory().namespaces.remove(&key);
    let mut has_view = known.is_some();
    let namespace = known.map(Arc::unwrap_or_clone).unwrap_or_default();
    let mut watcher = Watcher {
        aws,
        store: store.clone(),
        key,
        namespace,
        identity: Default::default(),
        summaries: Default::default(),
        described: Default::default(),
        attributes: Default::default(),
        lost_instances: Default::default(),
        lost_tags: Default::default(),
    };
    let mut timer = PollTimer::new();
    loop {
        let mut round = watcher.round().await;
        // A replica that starts on one wrong answer would pass its health check and serve nothing.
        let is_empty = watcher.namespace.services.values().all(|service| service.instances.is_empty());
        if !has_view && round.answered && is_empty {
            round = watcher.round().await;
        }
        has_view |= round.answered;
        store.publish(&source, round.answered, round.error(), |inventory| {
            has_view && put(&mut inventory.namespaces, &watcher.key, &watcher.namespace)
        });
        timer.wait(&store, &source, &round).await;
    }
}

impl Watcher {
    async fn round(&mut self) -> Round {
        let mut round = Round::default();
        if self.identity.is_none() {
            self.identity = round.check(self.identify().await);
        }
        let Some(identity) = self.identity.clone() else { return round };
        let only = self.store.only(&self.key);
        let mut unlisted = BTreeSet::new();
        let mut is_empty = false;
        if let Some(services) = round.check(self.list(&identity).await) {
            round.answered = true;
            let matters = |name: &String| only.as_ref().is_none_or(|only| only.contains(name));
            let named = services.into_iter().filter_map(|service| Some((service.name.clone()?, service)));
            let listed: BTreeMap<_, _> = named.filter(|(name, _)| matters(name)).collect();
            is_empty = listed.is_empty();
            let known = self.namespace.services.keys().chain(self.summaries.keys());
            let absent: BTreeSet<_> = known.filter(|name| !listed.contains_key(*name)).cloned().collect();
            for name in absent {
                if matters(&name) {
                    unlisted.insert(name);
                } else {
                    self.forget(&name);
                }
            }
            self.summaries.extend(listed);
        }
        self.instances(&identity, &unlisted, &mut round).await;
        if only.is_none() {
            self.describe(&mut round).await;
        }
        // A namespace that was made anew has another id, and the old id lists nothing.
        if is_empty || round.errors.iter().any(|error| error.kind == Kind::NotFound) {
            self.identity = None;
        }
        round
    }

    fn forget(&mut self, service: &str) {
        self.namespace.services.remove(service);
        self.summaries.remove(service);
        self.attributes.remove(service);
        self.described.remove(service);
        self.lost_instances.forget(service);
        self.lost_tags.forget(service);
    }

    async fn identify(&mut self) -> Result<Identity, aws::Error> {
        const ACTION: &str = "servicediscovery:ListNamespaces";
        let aws = &self.aws;
        let key = self.key.as_str();
        let all = all_pages(ACTION, |token| async move {
            let page =
                aws.call(ACTION, |aws| aws.cloud_map.list_namespaces().max_results(100).set_next_token(token).send());
            let page = page.await?;
            Ok((required(ACTION, page.namespaces)?, page.next_token))
        });
        let mut found = all.await?;
        found
            .retain(|it| [it.id(), it.arn(), it.name()].into_iter().flatten().any(|own| own.eq_ignore_ascii_case(key)));
        let [found] = &found[..] else {
            return Err(match found.len() {
                0 => aws::Error::new(ACTION, Kind::NotFound, format!("there is no namespace `{key}`")),
                _ => aws::Error::new(ACTION, Kind::Other, format!("several namespaces are named `{key}`; give its id")),
            });
        };
        self.namespace.name = found.name().unwrap_or(key).to_owned();
        let http_name = found.properties().and_then(|properties| properties.http_properties()?.http_name());
        Ok(Identity {
            id: handle(found.resource_owner(), found.arn(), found.id()).unwrap_or(key).to_owned(),
            http_name: http_name.unwrap_or(&self.namespace.name).to_owned(),
            owner: found.resource_owner.clone(),
        })
    }

    async fn list(&self, identity: &Identity) -> Result<Vec<ServiceSummary>, aws::Error> {
        const ACTION: &str = "servicediscovery:ListServices";
        let filter = ServiceFilter::builder().name(ServiceFilterName::NamespaceId).values(&identity.id).build();
        let filter = &filter.map_err(|error| aws::Error::new(ACTION, Kind::Other, error))?;
        all_pages(ACTION, |token| async move {
            let page = self.aws.call(ACTION, |aws| {
                aws.cloud_map.list_services().filters(filter.clone()).max_results(100).set_next_token(token).send()
            });
            let page = page.await?;
            Ok((required(ACTION, page.services)?, page.next_token))
        })
        .await
    }

    /// A service that has left the list stays, as one of `unlisted`, until this call does not find it either.
    async fn instances(&mut self, identity: &Identity, unlisted: &BTreeSet<String>, round: &mut Round) {
        const ACTION: &str = "servicediscovery:DiscoverInstances";
        let aws = self.aws.clone();
        let aws = &*aws;
        let names: BTreeSet<_> = self.summaries.keys().chain(unlisted).cloned().collect();
        let mut answers = stream::iter(names)
            .map(|name| async move {
                let answer = aws.call(ACTION, |aws| {
                    let request =
                        aws.cloud_map.discover_instances().namespace_name(&identity.http_name).service_name(&name);
                    // There are no pages, and the default is a random 100.
                    let request = request.max_results(1000).health_status(HealthStatusFilter::All);
                    request.set_owner_account(identity.owner.clone()).send()
                });
                let answer = answer.await.and_then(|answer| required(ACTION, answer.instances));
                (name, answer)
            })
            .buffered(CALLS_AT_ONCE);
        while let Some((name, answer)) = answers.next().await {
            if unlisted.contains(&name) && answer.as_ref().is_err_and(|error| error.kind == Kind::NotFound) {
                self.forget(&name);
                continue;
            }
            let Some(instances) = round.check(answer) else {
                // More errors than that are an outage, and each further call might wait for its timeout.
                if round.throttled() || round.errors.len() > CALLS_AT_ONCE { break } else { continue }
            };
            round.answered = true;
            self.apply_instances(&name, &instances, round);
        }
    }

    fn apply_instances(&mut self, service: &str, instances: &[HttpInstanceSummary], round: &mut Round) {
        // A service from `state` that no list has shown since stays as it was saved.
        let Some(summary) = self.summaries.get(service) else { return };
        let registry = self.namespace.services.entry(service.to_owned()).or_default();
        let is_loss = instances.is_empty() && !registry.instances.is_empty();
        if !self.lost_instances.believes(service, is_loss, round) {
            return;
        }
        let checked = summary.health_check_config.is_some() || summary.health_check_custom_config.is_some();
        registry.description.created = millis(summary.create_date());
        registry.arn.clone_from(&summary.arn);
        registry.instances = instances.iter().map(|instance| cloud_map_instance::task(instance, checked)).collect();
        registry.instances.sort_by(|a, b| a.id.cmp(&b.id));
        if !registry.instances.is_empty() {
            registry.ecs_services = registry.instances.iter().filter_map(|it| it.service_id.clone()).collect();
            registry.service_connect = instances.iter().all(cloud_map_instance::is_of_service_connect);
        }
    }

    async fn describe(&mut self, round: &mut Round) {
        let mut due: Vec<_> = self.namespace.services.keys().cloned().collect();
        due.sort_by_key(|name| self.described.get(name).copied());
        due.truncate(due.len().saturating_sub(self.described.len()) + self.described.len().div_ceil(TAG_ROUNDS));
        for name in due {
            if round.throttled() || round.errors.len() > CALLS_AT_ONCE {
                break;
            }
            let Some(summary) = self.summaries.get(&name) else { continue };
            let Some((tagged, attributes)) = round.check(self.tags(&name, summary).await) else { continue };
            self.apply_tags(name, &tagged, attributes, round);
        }
    }

    fn apply_tags(&mut self, service: String, tagged: &Tags, attributes: Tags, round: &mut Round) {
        let Some(registry) = self.namespace.services.get_mut(&service) else { return };
        let merged = tags::merge(&attributes, tagged);
        // `state` holds only the merged tags, so which of the two calls gave a key is not always known.
        let loses_key = registry.description.tags.keys().any(|key| !merged.contains_key(key));
        let had_attributes = self.attributes.get(&service).is_some_and(|old| !old.is_empty());
        let is_loss = (tagged.is_empty() && loses_key) || (attributes.is_empty() && (loses_key || had_attributes));
        if self.lost_tags.believes(&service, is_loss, round) {
            registry.description.tags = merged;
            self.attributes.insert(service.clone(), attributes);
            self.described.insert(service, Instant::now());
        } else {
            // As a new one, it is read in the next round.
            self.described.remove(&service);
        }
    }

    /// A service's tags and its attributes. A role that may read only tags still gets the routes that those give.
    async fn tags(&self, name: &str, service: &ServiceSummary) -> Result<(Tags, Tags), aws::Error> {
        const TAGS: &str = "servicediscovery:ListTagsForResource";
        const ATTRIBUTES: &str = "servicediscovery:GetServiceAttributes";
        let tagged = self
            .aws
            .call(TAGS, |aws| aws.cloud_map.list_tags_for_resource().set_resource_arn(service.arn.clone()).send());
        let tagged = own_tags(required(TAGS, tagged.await?.tags)?.iter().map(|tag| (tag.key(), tag.value())));
        let answer = self.aws.call(ATTRIBUTES, |aws| {
            let id = handle(service.resource_owner(), service.arn(), service.id());
            aws.cloud_map.get_service_attributes().set_service_id(id.map(str::to_owned)).send()
        });
        let answer = match answer.await {
            Err(error) if error.kind != Kind::Denied => return Err(error),
            answer => answer,
        };
        problems::outcome("cloudmap attributes", &answer.as_ref().map_err(aws::Error::advice));
        let known = self.attributes.get(name).cloned().unwrap_or_default();
        let attributes = match answer.map(|answer| answer.service_attributes) {
            Ok(Some(found)) => {
                own_tags(found.attributes.iter().flatten().map(|(key, value)| (key.as_str(), value.as_str())))
            }
            Ok(None) if !known.is_empty() => return Err(empty_answer(ATTRIBUTES)),
            Ok(None) | Err(_) => known,
        };
        Ok((tagged, attributes))
    }
}

/// What is in a namespace that another account shares is found only by its ARN. An emulator that names no owner
/// may know only ids.
fn handle<'a>(owner: Option<&str>, arn: Option<&'a str>, id: Option<&'a str>) -> Option<&'a str> {
    owner.and(arn).or(id)
}
