//! What replicas tell each other about the services that can sleep: `wake.json` in `state`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::aws::{Aws, Document};
use crate::config::Location;

const PATH: &str = "wake.json";
/// Reports that a replica may miss before it blocks all sleep, and the silence after which it is taken for gone.
const MISSED: u64 = 3;
const GONE: u64 = 600_000;
/// How long the count of a service is kept after its last use, once no replica routes to it.
const FORGOTTEN: u64 = 366 * 86_400_000;

/// Times are in milliseconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub replicas: BTreeMap<String, Replica>,
    /// By `cluster/service`.
    pub services: BTreeMap<String, Service>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Replica {
    /// All its use up to this time is in the ledger.
    pub reported: u64,
    /// The time between its reports.
    pub every: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Service {
    pub used: u64,
    pub asleep: bool,
    /// Its desired count before it last slept.
    pub count: Option<i32>,
}

impl Document for Ledger {
    const VERSION: u64 = 1;
    const WITHOUT: &str = "sleeping services wake with one task";
}

impl Ledger {
    pub async fn read(aws: &Aws, state: &Location) -> Result<Self, String> {
        Ok(aws.load(&state.join(PATH)).await?.0.unwrap_or_default())
    }

    pub async fn update<T>(
        aws: &Aws,
        state: &Location,
        change: impl FnMut(&mut Self) -> T,
    ) -> Result<(Self, T), String> {
        aws.update(&state.join(PATH), change).await
    }

    /// Whether every replica has said, lately, that it has not used the service for this long.
    pub fn is_idle(&self, service: &str, idle: Duration, now: u64) -> bool {
        self.services.get(service).is_some_and(|service| {
            let vouches = |replica: &Replica| {
                replica.reported >= service.used.saturating_add(idle.as_millis() as u64)
                    && now.saturating_sub(replica.reported) <= replica.every.saturating_mul(MISSED)
            };
            !self.replicas.is_empty() && self.replicas.values().all(vouches)
        })
    }

    pub fn tidy(&mut self, now: u64, is_routed: impl Fn(&str) -> bool) {
        self.replicas.retain(|_, replica| now.saturating_sub(replica.reported) < GONE);
        self.services.retain(|name, service| is_routed(name) || now.saturating_sub(service.used) < FORGOTTEN);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Ledger {
        Ledger::parse(include_bytes!("../../../tests/samples/wake-1.json")).unwrap()
    }

    #[test]
    fn format_1_opens() {
        assert_eq!(sample().services["prod/web"], Service { used: 1_000_000, asleep: true, count: Some(3) });
        assert_eq!(sample().replicas["b"], Replica { reported: 1_060_000, every: 15_000 });
        assert!(Ledger::parse(br#"{"version": 2}"#).unwrap_err().contains("newer berthgate"));
    }

    #[test]
    fn a_silent_replica_keeps_all_awake_until_it_is_given_up() {
        let mut ledger = sample();
        let minute = Duration::from_secs(60);
        assert!(ledger.is_idle("prod/web", minute, 1_070_000));
        assert!(!ledger.is_idle("prod/web", minute + Duration::from_secs(1), 1_070_000));
        for (now, idle) in [(1_200_000, false), (1_060_000 + GONE, true)] {
            ledger.replicas.get_mut("a").unwrap().reported = now;
            ledger.tidy(now, |_| true);
            assert_eq!(ledger.is_idle("prod/web", minute, now), idle);
        }
    }
}
