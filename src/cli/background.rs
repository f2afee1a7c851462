//! The background work that a configuration switches on: certificate files, ACME, task records, previews, wake and
//! rollouts.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::aws::Aws;
use crate::certs::acme::{self, Wanted};
use crate::certs::{self, Certificate};
use crate::config::{Acme, Config, Host, TaskHosts};
use crate::controllers::dns_records;
use crate::controllers::previews::Previews;
use crate::controllers::rollouts::Rollouts;
use crate::controllers::wake::Wake;
use crate::discovery::{AddressFilter, Inventory, InventoryStore, TaskWatch};
use crate::filters::SharedState;
use crate::router::{Extension, Table};
use crate::telemetry::problems;

/// Dropping a set ends its tasks. Each is started anew only when its own settings change.
pub struct BackgroundJobs {
    shared: &'static SharedState,
    aws: Arc<Aws>,
    inventory_store: Arc<InventoryStore>,
    filter: AddressFilter,
    files: JoinSet<()>,
    acme: Option<(Acme, JoinSet<()>)>,
    wanted: watch::Sender<Wanted>,
    records: (Vec<TaskHosts>, JoinSet<()>),
    previews: Option<Previews>,
    wake: Wake,
    rollouts: Rollouts,
}

impl BackgroundJobs {
    pub fn new(
        shared: &'static SharedState,
        aws: Arc<Aws>,
        inventory_store: Arc<InventoryStore>,
        filter: AddressFilter,
        config: &Config,
    ) -> Self {
        let wake = Wake::start(aws.clone(), inventory_store.clone(), config.state.clone(), &shared.scale_up_requested);
        let rollouts = Rollouts::start(aws.clone(), inventory_store.clone(), &shared.table);
        Self {
            shared,
            aws,
            inventory_store,
            filter,
            files: Default::default(),
            acme: Default::default(),
            wanted: Default::default(),
            records: Default::default(),
            previews: Default::default(),
            wake,
            rollouts,
        }
    }

    pub fn configure(&mut self, config: &Arc<Config>, loaded: Vec<Certificate>) {
        let aws = &self.aws;
        let inventory_store = &self.inventory_store;
        let cert_store = &self.shared.certificates;
        self.files = JoinSet::from_iter([certs::files::watch(cert_store, config.certificates.clone(), loaded)]);
        if self.acme.as_ref().map(|(settings, _)| settings) != config.acme.as_ref() {
            self.acme = config.acme.clone().zip(config.state.clone()).map(|(settings, state)| {
                let manager = acme::manage(aws.clone(), cert_store, settings.clone(), state, self.wanted.subscribe());
                (settings, JoinSet::from_iter([manager]))
            });
            problems::forget(|owner| owner.starts_with("acme"));
            if self.acme.is_none() {
                cert_store.replace("acme", Vec::new());
                cert_store.thumbprint.store(None);
            }
        }
        let recorded: Vec<_> = config.task_hosts.iter().filter(|hosts| hosts.records.is_some()).cloned().collect();
        if self.records.0 != recorded {
            let reconcilers = recorded
                .iter()
                .map(|hosts| dns_records::tasks::reconcile(aws.clone(), inventory_store.clone(), hosts.clone()))
                .collect();
            self.records = (recorded, reconcilers);
            problems::forget(|owner| owner.starts_with("tasks:"));
        }
        match &config.previews {
            Some(spec) if self.previews.is_none() => {
                let started = Previews::start(aws.clone(), inventory_store.clone(), self.filter.clone(), config, spec);
                problems::outcome("previews", &started);
                self.previews = started.ok();
            }
            Some(_) => {}
            None => {
                self.previews = None;
                problems::forget(|owner| owner.starts_with("previews"));
            }
        }
    }

    /// The tasks outside services that the controllers need discovery to follow.
    pub fn watches(config: &Config) -> Vec<TaskWatch> {
        Previews::watch(config).into_iter().collect()
    }

    /// What the controllers add to the next table.
    pub fn extensions(&self, config: &Config, inventory: &Inventory) -> Vec<Extension> {
        self.previews.iter().filter_map(|previews| previews.routes(config, inventory)).collect()
    }

    /// The upstreams that the controllers run on demand, each with how long a request waits for a task.
    pub fn start_timeouts(table: &Table) -> BTreeMap<&str, Duration> {
        Wake::start_timeouts(table).chain(Previews::start_timeouts(table)).collect()
    }

    pub async fn finish(self) {
        tokio::join!(self.wake.finish(), futures_util::future::OptionFuture::from(self.previews.map(Previews::finish)));
    }

    /// Tells each of them what is routed now.
    pub fn follow(&self, table: &Table) {
        self.wake.follow(table);
        self.rollouts.follow(table);
        self.previews.iter().for_each(|previews| previews.follow(table));
        let Some((settings, _)) = &self.acme else { return };
        let files = self.shared.certificates.all().into_iter().filter(|(source, _)| *source == "file");
        let in_files: Vec<_> = files.flat_map(|(_, certificate)| certificate.names.clone()).collect();
        let hosts = table.routes.iter().flat_map(|route| &route.hosts);
        // A preview's name may be a pattern that no certificate can have.
        let hosts = hosts.filter(|host| host.as_str().parse::<Host>().is_ok());
        let wanted = acme::wanted(settings, hosts, &in_files);
        self.wanted.send_if_modified(|last| std::mem::replace(last, wanted) != *last);
    }
}
