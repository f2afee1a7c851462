//! Turns each change of the configuration or the inventory into the next table.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ring::hmac;
use tokio::sync::watch;

use super::background::BackgroundJobs;
use super::config_source::Loaded;
use crate::auth::Logins;
use crate::aws::Aws;
use crate::config::tags::Tags;
use crate::config::{Config, Secret};
use crate::discovery::snapshot::{self, Snapshot};
use crate::discovery::{AddressFilter, Discovery, EventListener, InventoryStore, Source};
use crate::filters::SharedState;
use crate::router::Inputs;
use crate::telemetry::{Problem, problems};
use crate::upstream::Context;
use crate::upstream::health::Checks;

/// Descriptors that are kept for AWS, the admin port, logs and pipes.
const RESERVED_DESCRIPTORS: usize = 256;

const CERTIFICATE_TIMEOUT: Duration = Duration::from_secs(15);

pub struct Control {
    shared: &'static SharedState,
    aws: Arc<Aws>,
    pub config: Arc<Config>,
    /// Those of `config`. They go into service with the table.
    logins: Arc<Logins>,
    pub discovery: Discovery,
    filter: AddressFilter,
    context: Context,
    /// Signs sticky cookies where no secret is set.
    own_key: hmac::Key,
    restored: BTreeMap<String, Tags>,
    checks: Checks,
    background: BackgroundJobs,
    events: Option<EventListener>,
    snapshots: watch::Sender<Option<Snapshot>>,
    descriptors: usize,
}

impl Control {
    pub async fn new(
        shared: &'static SharedState,
        aws: Arc<Aws>,
        loaded: Loaded,
        filter: AddressFilter,
        descriptors: usize,
    ) -> anyhow::Result<Self> {
        let config = &loaded.config;
        let restore = async { snapshot::restore(&aws, config.state.as_ref()?, max_state_age(config)).await };
        let (restored, own) = tokio::join!(restore, crate::aws::own_task());
        let (restored, age): (Option<Snapshot>, Option<Duration>) = restored.unzip();
        let restored = restored.unwrap_or_default();
        let inventory_store =
            Arc::new(InventoryStore::new(age.map(|age| (restored.inventory.clone(), age)), &shared.task_lookups));
        let snapshots = watch::Sender::new(None);
        if let Some(state) = config.state.clone() {
            let max_age = || max_state_age(&shared.table.load().config);
            tokio::spawn(snapshot::persist(
                aws.clone(),
                state,
                snapshots.subscribe(),
                inventory_store.clone(),
                max_age,
            ));
        }
        let own_key = hmac::Key::generate(hmac::HMAC_SHA256, &ring::rand::SystemRandom::new());
        let own_key = own_key.map_err(|_| anyhow::anyhow!("the system gives no random numbers"))?;
        let mut control = Self {
            shared,
            config: Arc::new(config.clone()),
            logins: Arc::default(),
            background: BackgroundJobs::new(shared, aws.clone(), inventory_store.clone(), filter.clone(), config),
            discovery: Discovery::new(aws.clone(), inventory_store),
            aws,
            filter,
            context: Context { zone: own.and_then(|own| own.zone), sticky_key: own_key.clone() },
            own_key,
            restored: restored.good_tags,
            checks: Checks::default(),
            events: None,
            snapshots,
            descriptors,
        };
        control.configure(loaded);
        Ok(control)
    }

    pub fn configure(&mut self, Loaded { mut config, certificates }: Loaded) {
        problems::report("restart", self.keep_fixed_settings(&mut config));
        // A request needs a descriptor for its client and one for its backend, and surplus clients one each.
        let room = (self.descriptors - RESERVED_DESCRIPTORS.min(self.descriptors / 4)) * 2 / 5;
        self.shared.max_connections.store(config.max_connections.map_or(room, |most| most.get() as usize), Relaxed);
        let secret = config.sticky_secret.as_ref().and_then(Secret::reveal);
        self.context.sticky_key =
            secret.map_or_else(|| self.own_key.clone(), |secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
        if self.events.is_none() || config.discovery.events != self.config.discovery.events {
            let start = |events| EventListener::start(self.aws.clone(), self.discovery.store.clone(), events);
            let old = std::mem::replace(&mut self.events, config.discovery.events.clone().map(start));
            old.map(|old| tokio::spawn(old.stop()));
        }
        self.logins = Arc::new(self.logins.next(&config, &self.aws));
        problems::forget(|owner| {
            owner
                .strip_prefix("auth.")
                .is_some_and(|rest| !config.auth.contains_key(rest.split(' ').next().unwrap_or(rest)))
        });
        self.config = Arc::new(config);
        self.background.configure(&self.config, certificates);
        self.rebuild();
        tracing::info!("configuration loaded");
    }

    pub fn rebuild(&mut self) {
        // In this order, so that readiness waits for the clusters that instances have just led to.
        self.discovery.follow(&self.config, &BackgroundJobs::watches(&self.config));
        let inventory_store = &self.discovery.store;
        let inventory = inventory_store.inventory();
        let old = self.shared.table.load_full();
        let inputs = Inputs {
            config: &self.config,
            inventory: &inventory,
            filter: &self.filter,
            context: &self.context,
            restored: &self.restored,
            extensions: &self.background.extensions(&self.config, &inventory),
        };
        let mut table = old.next(&inputs);
        table.logins = self.logins.clone();
        let table = Arc::new(table);
        table.activate(&BackgroundJobs::start_timeouts(&table));
        self.shared.table.store(table.clone());
        old.hand_over(&table);
        self.checks.follow(table.pools.values());
        self.background.follow(&table);
        problems::report("table", table.problems.iter().cloned());

        let mut targets = table.routes.iter().flat_map(|route| &route.targets);
        let self_sufficient = targets.any(|target| target.pool.as_ref().is_none_or(|pool| !pool.backends.is_empty()));
        // Stored certificates are worth waiting for. An order is not: HTTP-01 needs the NLB to send traffic first.
        let has_certificates = self.config.acme.is_none()
            || self.shared.certificates.has_loaded("acme")
            || self.shared.started.elapsed() > CERTIFICATE_TIMEOUT;
        if !self.shared.is_ready() && has_certificates && inventory_store.is_ready(self_sufficient) {
            self.shared.ready.store(true, Relaxed);
            tracing::info!("ready, with {} routes", table.routes.len());
        }
        if self.config.state.is_some() && self.shared.is_ready() && inventory_store.has_any_answer() {
            let snapshot = Some(Snapshot::new(inventory, table.good_tags()));
            self.snapshots.send_if_modified(|last| std::mem::replace(last, snapshot) != *last);
        }
    }

    /// Asks again for the names of the upstreams whose addresses have refused a connection.
    pub fn re_resolve(&self) {
        let table = self.shared.table.load();
        let names: Vec<_> =
            table.pools.values().filter(|pool| pool.take_re_resolve()).flat_map(|pool| pool.spec.dialled()).collect();
        self.discovery.store.refresh(|source| matches!(source, Source::Name(name) if names.contains(name)));
    }

    /// Stops listening for events. The future removes the queue, which takes two calls.
    pub fn stop_events(&mut self) -> impl Future<Output = ()> + use<> {
        let events = self.events.take();
        async move {
            if let Some(events) = events {
                events.stop().await;
            }
        }
    }

    /// Tells AWS and the other replicas what they must know after this one has gone.
    pub async fn finish(self) {
        self.background.finish().await;
    }

    /// Sockets, threads and `state` are set up once. A change to them is reported, and all else is applied.
    fn keep_fixed_settings(&self, new: &mut Config) -> Vec<Problem> {
        let old = &self.config;
        let mut changed = Vec::new();
        if !new.listeners.iter().map(|it| it.address).eq(old.listeners.iter().map(|it| it.address)) {
            new.listeners.clone_from(&old.listeners);
            changed.push("listeners");
        }
        changed.extend(
            (std::mem::replace(&mut new.admin.address, old.admin.address) != old.admin.address)
                .then_some("admin.address"),
        );
        changed.extend((std::mem::replace(&mut new.threads, old.threads) != old.threads).then_some("threads"));
        changed.extend((std::mem::replace(&mut new.state, old.state.clone()) != old.state).then_some("state"));
        changed.into_iter().map(|key| Problem::new(key, "this change takes effect at the next restart")).collect()
    }
}

fn max_state_age(config: &Config) -> Option<Duration> {
    config.discovery.max_state_age.map(|age| age.0)
}
