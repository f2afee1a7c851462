//! Watches one Cloud Map namespace.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Instant;

use aws_sdk_servicediscovery::types::{
    HealthStatus, HealthStatusFilter, HttpInstanceSummary, ServiceFilter, ServiceFilterName, ServiceSummary,
};
use futures_util::{StreamExt, stream};

use super::store::put;
use super::{
    InventoryStore, Namespace, PollTimer, Round, ServiceId, Source, Status, Task, all_pages, millis, own_tags,
    short_name,
};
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
    listed: BTreeMap<String, ServiceSummary>,
    described: HashMap<String, Instant>,
    /// As last read, by service.
    attributes: HashMap<String, Tags>,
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
        listed: Default::default(),
        described: Default::default(),
        attributes: Default::default(),
    };
    let mut timer = PollTimer::new();
    loop {
        let mut round = Round::default();
        watcher.round(&mut round).await;
        has_view |= round.answered;
        store.publish(&source, round.answered, round.error(), |inventory| {
            has_view && put(&mut inventory.namespaces, &watcher.key, &watcher.namespace)
        });
        timer.wait(&store, &source, &round).await;
    }
}

impl Watcher {
    async fn round(&mut self, round: &mut Round) {
        if self.identity.is_none() {
            self.identity = round.check(self.identify().await);
        }
        let Some(identity) = self.identity.clone() else { return };
        let only = self.store.only(&self.key);
        if let Some(services) = round.check(self.list(&identity).await) {
            round.answered = true;
            let named = services.into_iter().filter_map(|service| Some((service.name.clone()?, service)));
            self.listed = named.filter(|(name, _)| only.as_ref().is_none_or(|only| only.contains(name))).collect();
            self.namespace.services.retain(|name, _| self.listed.contains_key(name));
            self.attributes.retain(|name, _| self.listed.contains_key(name));
            self.described.retain(|name, _| self.listed.contains_key(name));
        }
        self.instances(&identity, round).await;
        if only.is_none() {
            self.describe(round).await;
        }
        // A namespace that was made anew has another id, and the old id lists nothing.
        if (round.answered && self.listed.is_empty()) || round.errors.iter().any(|error| error.kind == Kind::NotFound) {
            self.identity = None;
        }
    }

    async fn identify(&mut self) -> Result<Identity, aws::Error> {
        const ACTION: &str = "servicediscovery:ListNamespaces";
        let aws = &self.aws;
        let key = self.key.as_str();
        let all = all_pages(ACTION, |token| async move {
            let page =
                aws.call(ACTION, |aws| aws.cloud_map.list_namespaces().max_results(100).set_next_token(token).send());
            page.await.map(|page| (page.namespaces.unwrap_or_default(), page.next_token))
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
            page.await.map(|page| (page.services.unwrap_or_default(), page.next_token))
        })
        .await
    }

    async fn instances(&mut self, identity: &Identity, round: &mut Round) {
        let aws = &*self.aws;
        let names: Vec<_> = self.listed.keys().cloned().collect();
        let mut answers = stream::iter(names)
            .map(|name| async move {
                let answer = aws.call("servicediscovery:DiscoverInstances", |aws| {
                    let request =
                        aws.cloud_map.discover_instances().namespace_name(&identity.http_name).service_name(&name);
                    // There are no pages, and the default is a random 100.
                    let request = request.max_results(1000).health_status(HealthStatusFilter::All);
                    request.set_owner_account(identity.owner.clone()).send()
                });
                let answer = answer.await;
                (name, answer)
            })
            .buffered(CALLS_AT_ONCE);
        while let Some((name, answer)) = answers.next().await {
            let Some(answer) = round.check(answer) else {
                // More errors than that are an outage, and each further call might wait for its timeout.
                if round.throttled() || round.errors.len() > CALLS_AT_ONCE { break } else { continue }
            };
            round.answered = true;
            let summary = &self.listed[&name];
            let checked = summary.health_check_config.is_some() || summary.health_check_custom_config.is_some();
            let registry = self.namespace.services.entry(name).or_default();
            registry.description.created = millis(summary.create_date());
            registry.instances = answer.instances().iter().map(|it| instance(it, checked)).collect();
            registry.instances.sort_by(|a, b| a.id.cmp(&b.id));
            if !registry.instances.is_empty() {
                registry.ecs_services =
                    registry.instances.iter().filter_map(|it| it.service_id.clone()).collect::<BTreeSet<_>>();
            }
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
            let Some(summary) = self.listed.get(&name) else { continue };
            let Some((tagged, attributes)) = round.check(self.tags(summary).await) else { continue };
            self.attributes.extend(attributes.map(|attributes| (name.clone(), attributes)));
            if let Some(registry) = self.namespace.services.get_mut(&name) {
                registry.description.tags = tags::merge(self.attributes.get(&name).unwrap_or(&Tags::new()), &tagged);
                self.described.insert(name, Instant::now());
            }
        }
    }

    /// A service's tags and its attributes. A role that may read only tags still gets the routes that those give.
    async fn tags(&self, service: &ServiceSummary) -> Result<(Tags, Option<Tags>), aws::Error> {
        let tagged = self.aws.call("servicediscovery:ListTagsForResource", |aws| {
            aws.cloud_map.list_tags_for_resource().set_resource_arn(service.arn.clone()).send()
        });
        let tagged = own_tags(tagged.await?.tags().iter().map(|tag| (tag.key(), tag.value())));
        let answer = self.aws.call("servicediscovery:GetServiceAttributes", |aws| {
            let id = handle(service.resource_owner(), service.arn(), service.id());
            aws.cloud_map.get_service_attributes().set_service_id(id.map(str::to_owned)).send()
        });
        let answer = match answer.await {
            Err(error) if error.kind != Kind::Denied => return Err(error),
            answer => answer,
        };
        problems::outcome("cloudmap attributes", &answer.as_ref().map_err(aws::Error::advice));
        let attributes = answer.ok().map(|it| it.service_attributes.and_then(|it| it.attributes).unwrap_or_default());
        Ok((tagged, attributes.map(|all| own_tags(all.iter().map(|(key, value)| (key.as_str(), value.as_str()))))))
    }
}

/// What is in a namespace that another account shares is found only by its ARN. An emulator that names no owner
/// may know only ids.
fn handle<'a>(owner: Option<&str>, arn: Option<&'a str>, id: Option<&'a str>) -> Option<&'a str> {
    owner.and(arn).or(id)
}

/// `checked` says that the service has a health check; without one, its instances' health means nothing.
fn instance(summary: &HttpInstanceSummary, checked: bool) -> Task {
    let attribute = |key: &str| summary.attributes().and_then(|all| all.get(key)).map(|value| value.trim());
    let service_id = attribute("ECS_CLUSTER_NAME").zip(attribute("ECS_SERVICE_NAME"));
    let healthy = match summary.health_status() {
        Some(HealthStatus::Healthy) => true,
        Some(HealthStatus::Unhealthy) => false,
        _ => !checked,
    };
    Task {
        id: summary.instance_id().unwrap_or_default().to_owned(),
        service_id: service_id.map(|(cluster, service)| ServiceId {
            cluster: short_name(cluster).to_owned(),
            service: service.to_owned(),
        }),
        ip: ["AWS_INSTANCE_IPV4", "AWS_INSTANCE_IPV6"].into_iter().find_map(|key| attribute(key)?.parse().ok()),
        port: attribute("AWS_INSTANCE_PORT").and_then(|port| port.parse().ok()),
        zone: attribute("AVAILABILITY_ZONE").map(str::to_owned),
        revision: attribute("ECS_TASK_DEFINITION_FAMILY").map(str::to_owned),
        status: if healthy { Status::Healthy } else { Status::Unhealthy },
        ..Task::default()
    }
}
