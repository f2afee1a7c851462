//! The metrics that are read from the current table at each scrape.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Admin;
use super::view::Certificate;
use crate::telemetry::metrics::Page;
use crate::telemetry::problems;
use crate::upstream::{Reason, State};

pub fn page(Admin { shared, inventory_store }: &Admin) -> String {
    let table = shared.table.load_full();
    let now = Instant::now();
    let mut page = Page::new(table.series.values().map(|series| &**series).chain([&shared.unrouted]));
    let backends = table.pools.values().flat_map(|pool| {
        let count = move |state| (0..pool.backends.len()).filter(|at| pool.state(*at, now) == state).count() as f64;
        State::ALL.map(|state| ([pool.name.as_str(), state.as_str()], count(state)))
    });
    page.gauge("berthgate_backends", "Backends of an upstream.", ["upstream", "state"], backends);
    let ejections = table.pools.values().flat_map(|pool| {
        Reason::ALL.map(|reason| ([pool.name.as_str(), reason.as_str()], pool.ejections(reason) as f64))
    });
    let help = "Times that a backend or a new revision was taken out of service.";
    page.counter("berthgate_ejections_total", help, ["upstream", "reason"], ejections);
    let on_demand = table.pools.values().filter(|pool| pool.usage().start_timeout().is_some());
    let asleep = on_demand.map(|pool| ([pool.name.as_str()], f64::from(u8::from(pool.is_asleep()))));
    page.gauge(
        "berthgate_upstream_asleep",
        "1 while an upstream that runs on demand has no task.",
        ["upstream"],
        asleep,
    );
    let ages: std::collections::BTreeMap<_, _> =
        inventory_store.ages().into_iter().map(|(source, age)| ([source.to_string()], age.as_secs_f64())).collect();
    page.gauge("berthgate_discovery_age_seconds", "Time since a source's last complete answer.", ["source"], ages);
    let mut certificates = Certificate::all(shared);
    // Of two with one name, such as an RSA and an ECDSA one, the first to expire counts.
    certificates.sort_by(|a, b| (&a.name, a.expires_in_seconds).cmp(&(&b.name, b.expires_in_seconds)));
    certificates.dedup_by(|a, b| a.name == b.name);
    let left = certificates.into_iter().map(|it| ([it.name], it.expires_in_seconds as f64));
    page.gauge("berthgate_certificate_expiry_seconds", "Time until a certificate expires.", ["name"], left);
    page.number(
        "berthgate_table_build_seconds",
        "How long the last routing table took to make.",
        table.build_time.as_secs_f64(),
    );
    page.number("berthgate_problems", "Problems that `berthgate routes` lists.", problems::all().len() as f64);
    page.number("berthgate_connections", "Open client connections.", shared.connections.load(Relaxed) as f64);
    page.number(
        "berthgate_max_connections",
        "Client connections past which requests get 503.",
        shared.max_connections.load(Relaxed) as f64,
    );
    page.number(
        "berthgate_ready",
        "1 while /readyz gives 200.",
        f64::from(u8::from(shared.is_ready() && !shared.is_draining())),
    );
    page.gauge("berthgate_build_info", "The running version.", ["version"], [([env!("CARGO_PKG_VERSION")], 1.0)]);
    page.render()
}
