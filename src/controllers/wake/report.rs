//! Reports this replica's use of each service, and puts those to sleep that no replica uses.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};

use super::ledger::{Ledger, Replica};
use super::scale;
use super::scaler::{OnDemandService, OnDemandServices, Scaler};
use crate::config::Location;
use crate::discovery::ServiceId;
use crate::telemetry::{problems, since_1970};

const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// So that the calls never make a report late.
const SLEEPS_AT_ONCE: usize = 10;

pub struct Reporter {
    scaler: Arc<Scaler>,
    id: String,
    /// It may be in the ledger.
    joined: bool,
    services: BTreeMap<ServiceId, LocalActivity>,
}

#[derive(Default)]
struct LocalActivity {
    /// The last request, or when tasks appeared: whoever started them gets a whole `idle` too.
    used: u64,
    /// Since the last report that got through.
    requested: bool,
    running: bool,
}

impl Reporter {
    pub fn new(scaler: Arc<Scaler>) -> Self {
        Self { scaler, id: format!("{:016x}", fastrand::u64(..)), joined: false, services: BTreeMap::new() }
    }

    pub async fn repeat(reporter: Arc<Mutex<Self>>, mut services: watch::Receiver<OnDemandServices>) {
        let pause = |services: &OnDemandServices| services.values().map(|it| (it.idle / 4).min(LONGEST_PAUSE)).min();
        loop {
            let every = pause(&services.borrow());
            let started = tokio::time::Instant::now();
            match every {
                Some(every) => reporter.lock().await.report(every).await,
                None => reporter.lock().await.leave().await,
            }
            let due = started + every.unwrap_or(LONGEST_PAUSE).mul_f64(1.0 - fastrand::f64() / 10.0);
            _ = tokio::time::timeout_at(due, services.wait_for(|services| pause(services) != every)).await;
        }
    }

    pub async fn leave(&mut self) {
        let (scaler, true) = (self.scaler.clone(), self.joined) else { return };
        let Some(state) = &scaler.state else { return };
        self.collect_activity();
        let left = Ledger::update(&scaler.aws, state, |ledger| {
            self.record_activity(ledger);
            ledger.replicas.remove(&self.id);
        });
        self.joined = left.await.is_err();
        problems::report("wake", []);
    }

    async fn report(&mut self, every: Duration) {
        let scaler = self.scaler.clone();
        let Some(state) = &scaler.state else { return };
        let now = now_millis();
        let services = self.collect_activity();
        self.joined = true;
        let names: std::collections::BTreeSet<_> = services.keys().map(ServiceId::to_string).collect();
        let written = Ledger::update(&scaler.aws, state, |ledger| {
            ledger.replicas.insert(self.id.clone(), Replica { reported: now, every: every.as_millis() as u64 });
            ledger.tidy(now, |name| names.contains(name));
            self.record_activity(ledger)
        });
        let written = written.await.map_err(|cause| format!("nothing is put to sleep: {cause}"));
        problems::outcome("wake", &written);
        let Ok((ledger, overtaken)) = written else { return };
        self.services.values_mut().for_each(|local| local.requested = false);
        scaler.ledger.lock().clone_from(&ledger);
        for service_id in overtaken {
            scaler.scale_up(&service_id).await;
        }
        let mut idle: Vec<_> = (services.iter())
            .filter(|(service_id, on_demand)| ledger.is_idle(&service_id.to_string(), on_demand.idle, now))
            .filter(|(service_id, _)| {
                self.services[*service_id].running || !ledger.services[&service_id.to_string()].asleep
            })
            .collect();
        // One that cannot be put to sleep must not keep the others awake.
        fastrand::shuffle(&mut idle);
        for (service_id, on_demand) in idle.into_iter().take(SLEEPS_AT_ONCE) {
            let outcome = self.put_to_sleep(state, service_id, on_demand).await;
            problems::outcome(
                &format!("wake:{service_id}"),
                &outcome.map_err(|cause| format!("it stays awake: {cause}")),
            );
        }
    }

    /// Takes in what has happened on this replica.
    fn collect_activity(&mut self) -> OnDemandServices {
        let services = self.scaler.services.borrow().clone();
        let now = now_millis();
        self.services.retain(|service_id, _| services.contains_key(service_id));
        for (service_id, OnDemandService { pools, .. }) in services.iter() {
            let local = self
                .services
                .entry(service_id.clone())
                .or_insert(LocalActivity { used: now, ..LocalActivity::default() });
            let requested = pools.iter().map(|pool| pool.usage().take()).sum::<u64>() > 0;
            let running = pools.iter().any(|pool| !pool.backends.is_empty());
            let used = if requested || (running && !local.running) { now } else { local.used };
            *local = LocalActivity { used, requested: local.requested || requested, running };
        }
        services
    }

    /// Returns the services that were put to sleep while a request was on its way here.
    fn record_activity(&self, ledger: &mut Ledger) -> Vec<ServiceId> {
        let overtaken = self.services.iter().filter(|(service_id, local)| {
            let service = ledger.services.entry(service_id.to_string()).or_default();
            service.used = service.used.max(local.used);
            local.requested && std::mem::take(&mut service.asleep)
        });
        overtaken.map(|(service_id, _)| service_id.clone()).collect()
    }

    async fn put_to_sleep(
        &mut self,
        state: &Location,
        service_id: &ServiceId,
        on_demand: &OnDemandService,
    ) -> Result<(), String> {
        let scaler = self.scaler.clone();
        let name = service_id.to_string();
        let status = scale::read(&scaler.aws, service_id).await.map_err(|error| error.to_string())?;
        if status.deploying && status.desired > 0 {
            return Ok(());
        }
        // The count is stored first, so that no crash can lose it.
        let agreed = Ledger::update(&scaler.aws, state, |ledger| {
            if !ledger.is_idle(&name, on_demand.idle, now_millis()) {
                return false;
            }
            let Some(service) = ledger.services.get_mut(&name) else { return false };
            service.asleep = true;
            if status.desired > 0 {
                service.count = Some(status.desired);
            }
            true
        });
        let (ledger, agreed) = agreed.await?;
        *scaler.ledger.lock() = ledger;
        if !agreed || status.desired == 0 {
            return Ok(());
        }
        // A request either shows in this collection, or is held until the service is woken.
        let set_scaling_down =
            |scaling_down| on_demand.pools.iter().for_each(|pool| pool.usage().set_scaling_down(scaling_down));
        set_scaling_down(true);
        self.collect_activity();
        if self.services.get(service_id).is_none_or(|local| local.requested) {
            set_scaling_down(false);
            return Ok(());
        }
        let outcome = scale::set(&scaler.aws, service_id, 0).await;
        set_scaling_down(outcome.is_ok());
        outcome.map_err(|error| error.to_string())?;
        tracing::info!("{service_id} is put to sleep, from {} tasks", status.desired);
        Ok(())
    }
}

fn now_millis() -> u64 {
    since_1970().as_millis() as u64
}
