//! Reports this replica's use of each service, and puts those to sleep that no replica uses.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, watch};

use super::ledger::{Ledger, Replica};
use super::scale;
use super::scaler::{Shared, Sleeper, Sleepers};
use crate::config::Location;
use crate::discovery::Link;
use crate::telemetry::{problems, since_1970};

const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// So that the calls never make a report late.
const SLEEPS_AT_ONCE: usize = 10;

pub struct Reporter {
    shared: Arc<Shared>,
    id: String,
    /// It may be in the ledger.
    joined: bool,
    services: BTreeMap<Link, Local>,
}

#[derive(Default)]
struct Local {
    /// The last request, or when tasks appeared: whoever started them gets a whole `idle` too.
    used: u64,
    /// Since the last report that got through.
    requested: bool,
    running: bool,
}

impl Reporter {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, id: format!("{:016x}", fastrand::u64(..)), joined: false, services: BTreeMap::new() }
    }

    pub async fn repeat(reporter: Arc<Mutex<Self>>, mut sleepers: watch::Receiver<Sleepers>) {
        let pause = |sleepers: &Sleepers| sleepers.values().map(|it| (it.idle / 4).min(LONGEST_PAUSE)).min();
        loop {
            let (every, started) = (pause(&sleepers.borrow()), tokio::time::Instant::now());
            match every {
                Some(every) => reporter.lock().await.report(every).await,
                None => reporter.lock().await.leave().await,
            }
            let due = started + every.unwrap_or(LONGEST_PAUSE).mul_f64(1.0 - fastrand::f64() / 10.0);
            _ = tokio::time::timeout_at(due, sleepers.wait_for(|sleepers| pause(sleepers) != every)).await;
        }
    }

    pub async fn leave(&mut self) {
        let (shared, true) = (self.shared.clone(), self.joined) else { return };
        let Some(state) = &shared.state else { return };
        self.look();
        let left = Ledger::update(&shared.aws, state, |ledger| {
            self.enter_use(ledger);
            ledger.replicas.remove(&self.id);
        });
        self.joined = left.await.is_err();
        problems::report("wake", []);
    }

    async fn report(&mut self, every: Duration) {
        let shared = self.shared.clone();
        let Some(state) = &shared.state else { return };
        let (now, sleepers) = (now_millis(), self.look());
        self.joined = true;
        let names: std::collections::BTreeSet<_> = sleepers.keys().map(Link::to_string).collect();
        let written = Ledger::update(&shared.aws, state, |ledger| {
            ledger.replicas.insert(self.id.clone(), Replica { reported: now, every: every.as_millis() as u64 });
            ledger.tidy(now, |name| names.contains(name));
            self.enter_use(ledger)
        });
        let written = written.await.map_err(|cause| format!("nothing is put to sleep: {cause}"));
        problems::outcome("wake", &written);
        let Ok((ledger, overtaken)) = written else { return };
        self.services.values_mut().for_each(|local| local.requested = false);
        shared.ledger.lock().clone_from(&ledger);
        for link in overtaken {
            shared.rouse(&link).await;
        }
        let mut tired: Vec<_> = (sleepers.iter())
            .filter(|(link, sleeper)| ledger.is_idle(&link.to_string(), sleeper.idle, now))
            .filter(|(link, _)| self.services[*link].running || !ledger.services[&link.to_string()].asleep)
            .collect();
        // One that cannot be put to sleep must not keep the others awake.
        fastrand::shuffle(&mut tired);
        for (link, sleeper) in tired.into_iter().take(SLEEPS_AT_ONCE) {
            let outcome = self.put_to_sleep(state, link, sleeper).await;
            problems::outcome(&format!("wake:{link}"), &outcome.map_err(|cause| format!("it stays awake: {cause}")));
        }
    }

    /// Takes in what has happened on this replica.
    fn look(&mut self) -> Sleepers {
        let (sleepers, now) = (self.shared.sleepers.borrow().clone(), now_millis());
        self.services.retain(|link, _| sleepers.contains_key(link));
        for (link, Sleeper { pools, .. }) in sleepers.iter() {
            let local = self.services.entry(link.clone()).or_insert(Local { used: now, ..Local::default() });
            let requested = pools.iter().map(|pool| pool.usage().take()).sum::<u64>() > 0;
            let running = pools.iter().any(|pool| !pool.backends.is_empty());
            let used = if requested || (running && !local.running) { now } else { local.used };
            *local = Local { used, requested: local.requested || requested, running };
        }
        sleepers
    }

    /// Returns the services that were put to sleep while a request was on its way here.
    fn enter_use(&self, ledger: &mut Ledger) -> Vec<Link> {
        let overtaken = self.services.iter().filter(|(link, local)| {
            let service = ledger.services.entry(link.to_string()).or_default();
            service.used = service.used.max(local.used);
            local.requested && std::mem::take(&mut service.asleep)
        });
        overtaken.map(|(link, _)| link.clone()).collect()
    }

    async fn put_to_sleep(&mut self, state: &Location, link: &Link, sleeper: &Sleeper) -> Result<(), String> {
        let (shared, name) = (self.shared.clone(), link.to_string());
        let standing = scale::read(&shared.aws, link).await.map_err(|error| error.to_string())?;
        if standing.deploying && standing.desired > 0 {
            return Ok(());
        }
        // The count is stored first, so that no crash can lose it.
        let agreed = Ledger::update(&shared.aws, state, |ledger| {
            let idle = ledger.is_idle(&name, sleeper.idle, now_millis());
            let Some(service) = ledger.services.get_mut(&name).filter(|_| idle) else { return false };
            (service.asleep, service.count) =
                (true, Some(standing.desired).filter(|count| *count > 0).or(service.count));
            true
        });
        let (ledger, agreed) = agreed.await?;
        *shared.ledger.lock() = ledger;
        if !agreed || standing.desired == 0 {
            return Ok(());
        }
        // A request either shows in this look, or is held until the service is woken.
        let set_dozing = |dozing| sleeper.pools.iter().for_each(|pool| pool.usage().set_dozing(dozing));
        set_dozing(true);
        self.look();
        if self.services.get(link).is_none_or(|local| local.requested) {
            set_dozing(false);
            return Ok(());
        }
        let outcome = scale::set(&shared.aws, link, 0).await;
        set_dozing(outcome.is_ok());
        outcome.map_err(|error| error.to_string())?;
        tracing::info!("{link} is put to sleep, from {} tasks", standing.desired);
        Ok(())
    }
}

fn now_millis() -> u64 {
    since_1970().as_millis() as u64
}
