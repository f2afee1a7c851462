//! Seeded traffic through a real pool, to backends that are functions.

use std::collections::BTreeMap;

use super::*;
use crate::http::Cause;

/// Clients give up after this long.
const PATIENCE: Duration = Duration::from_secs(2);

pub struct Call {
    pub port: u16,
    /// Seconds since the simulation began.
    pub time: f64,
    pub number: u64,
    pub client: u32,
    pub path: u32,
}

#[derive(Debug, Clone, Copy)]
pub enum Reply {
    Status(u16, Duration),
    GrpcError,
    /// A 200 whose body breaks off.
    Broken,
    /// The connection closes with no response.
    Hangup,
    Hang,
}

pub const FAST_500: Reply = Reply::Status(500, Duration::from_millis(1));
pub const OK: Reply = Reply::Status(200, Duration::from_millis(50));

pub struct Simulation {
    pub pool: Pool,
    pub now: Instant,
    /// Requests come from this many clients, for this many paths.
    pub clients: u32,
    pub paths: u32,
    start: Instant,
    per_second: f64,
    sent: u64,
    in_flight: BTreeMap<(Instant, u64), (Lease, Reply)>,
}

/// What one stretch of traffic met.
#[derive(Default, Debug)]
pub struct Totals {
    pub requests: u32,
    pub failed: u32,
    pub by_port: BTreeMap<u16, u32>,
    /// Seconds into the stretch.
    pub first_ejection: Option<f64>,
}

impl Totals {
    pub fn failed_share(&self) -> f64 {
        f64::from(self.failed) / f64::from(self.requests)
    }

    pub fn share(&self, ports: impl IntoIterator<Item = u16>) -> f64 {
        f64::from(ports.into_iter().filter_map(|port| self.by_port.get(&port)).sum::<u32>()) / f64::from(self.requests)
    }
}

impl Simulation {
    pub fn new(pool: Pool, per_second: u32, seed: u64) -> Self {
        fastrand::seed(seed);
        pool.shared.turn.own().store(0, std::sync::atomic::Ordering::Relaxed);
        let start = Instant::now();
        let in_flight = BTreeMap::new();
        Self { pool, now: start, clients: 50, paths: 10, start, per_second: per_second.into(), sent: 0, in_flight }
    }

    pub fn of(backends: u16, per_second: u32, seed: u64) -> Self {
        Self::new(pool_of(&Upstream::default(), (1..=backends).map(endpoint), None), per_second, seed)
    }

    pub fn run(&mut self, seconds: u64, backend: impl Fn(&Call) -> Reply) -> Totals {
        let began = self.now;
        let ejections_before = self.ejections();
        let mut totals = Totals::default();
        while self.now < began + Duration::from_secs(seconds) {
            self.now += Duration::from_secs_f64(-(1.0 - fastrand::f64()).ln() / self.per_second);
            while let Some(due) = self.in_flight.first_entry().filter(|first| first.key().0 <= self.now) {
                let ((time, _), (lease, reply)) = due.remove_entry();
                self.finish(&lease, reply, time);
            }
            self.send(&backend, &mut totals);
            if totals.first_ejection.is_none() && self.ejections() > ejections_before {
                totals.first_ejection = Some((self.now - began).as_secs_f64());
            }
        }
        totals
    }

    pub fn ejections(&self) -> u64 {
        Reason::ALL.iter().map(|reason| self.pool.ejections(*reason)).sum()
    }

    /// The ports of those that are ejected now, with the reasons.
    pub fn ejected(&self) -> Vec<(u16, Reason)> {
        let ejection = |at: usize| Some((self.pool.backends[at].address.port(), self.pool.ejection(at, self.now)?.0));
        (0..self.pool.backends.len()).filter_map(ejection).collect()
    }

    fn send(&mut self, backend: impl Fn(&Call) -> Reply, totals: &mut Totals) {
        self.sent += 1;
        let client = fastrand::u32(..self.clients);
        let path = fastrand::u32(..self.paths);
        let key = if self.pool.spec.hash_by == crate::config::HashBy::Path { path } else { client }.to_be_bytes();
        let mut lease = take(
            &self.pool,
            Affinity { hash_key: Some(&key[..]).filter(|_| self.pool.ring.is_some()), ..Affinity::default() },
            self.now,
        );
        self.pool.begin(&mut lease, || RequestKeys { path, target: path, client }, self.now);
        let port = lease.backend.address.port();
        let time = (self.now - self.start).as_secs_f64();
        let reply = match backend(&Call { port, time, number: self.sent, client, path }) {
            Reply::Status(_, latency) if latency > PATIENCE => Reply::Hang,
            reply => reply,
        };
        let length = match reply {
            Reply::Status(_, latency) => latency,
            Reply::GrpcError | Reply::Broken | Reply::Hangup => millis(1),
            Reply::Hang => PATIENCE,
        };
        totals.requests += 1;
        totals.failed += u32::from(!matches!(reply, Reply::Status(..500, _)));
        *totals.by_port.entry(port).or_default() += 1;
        self.in_flight.insert((self.now + length, self.sent), (lease, reply));
    }

    fn finish(&self, lease: &Lease, reply: Reply, time: Instant) {
        let (status, cause) = match reply {
            Reply::Status(status, _) => (Some(status), None),
            Reply::GrpcError => (Some(200), None),
            Reply::Broken => (Some(200), Some(Cause::Incomplete)),
            Reply::Hangup => (None, Some(Cause::Terminated)),
            Reply::Hang => (None, Some(Cause::ClientClosed)),
        };
        status.iter().for_each(|status| self.pool.answered(lease, *status, time));
        let outcome = Outcome {
            backend: lease.backend.address,
            head: status.map(|status| (status, Duration::ZERO)),
            is_grpc_error: matches!(reply, Reply::GrpcError),
            failure: cause.map(|cause| Failure::new(cause, Delivery::Unknown)),
        };
        self.pool.ended(lease, &outcome, || time);
    }
}

/// Fails at this rate.
pub fn flaky(rate: f64) -> Reply {
    if fastrand::f64() < rate { FAST_500 } else { OK }
}
