//! What replicas must agree on: who may order, and which orders must wait.
//!
//! It is one object, changed only by conditional writes, so neither a second replica nor a restart adds
//! to the count of failures that the CA holds against the account.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::aws::Document;
use crate::certs::certificate::{date, now};

/// Times are in seconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub owner: String,
    pub leased_until: i64,
    /// The CA asked for a pause.
    paused_until: i64,
    failures: BTreeMap<String, Failure>,
    /// TXT values that may still be in DNS, by record, so that a dead replica's are removed too.
    pub published: BTreeMap<String, Vec<String>>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Failure {
    count: u32,
    next: i64,
    cause: String,
}

impl Document for Ledger {
    const VERSION: u64 = 1;
}

impl Ledger {
    pub const PATH: &str = "acme/ledger.json";

    /// Until when `name` may not be ordered, and why.
    pub fn blocked_until(&self, name: &str) -> Option<(i64, String)> {
        let (until, cause) = match self.failures.get(name) {
            Some(failure) => (failure.next.max(self.paused_until), failure.cause.as_str()),
            None => (self.paused_until, "the CA has asked for a pause"),
        };
        (until > now()).then(|| (until, format!("{cause}; the next try is at {}", date(until))))
    }

    pub fn succeeded(&mut self, name: &str) {
        self.failures.remove(name);
    }

    /// `retry_after` is in seconds, if the CA gave one.
    pub fn failed(&mut self, name: &str, cause: &str, retry_after: Option<i64>) -> Option<(i64, String)> {
        self.failures.retain(|_, failure| failure.next + 7 * 86_400 > now());
        let failure = self.failures.entry(name.to_owned()).or_default();
        // Four tries in the first hour, where Let's Encrypt allows five.
        let pause = (60 << (2 * failure.count.min(5))).min(6 * 3600);
        let pause = retry_after.map_or_else(|| pause + fastrand::i64(0..=pause / 10), |seconds| seconds + 1);
        *failure = Failure { count: failure.count + 1, next: now() + pause, cause: cause.chars().take(500).collect() };
        // The limit may be the account's or only this name's, so the others try again within the hour.
        self.paused_until = retry_after.map_or(self.paused_until, |_| now() + pause.min(3600));
        self.blocked_until(name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Users have stored this format, so it must open whole in every later release.
    #[test]
    fn a_ledger_of_format_1_opens_whole() {
        let sample = r#"{"version":1,"owner":"0f","leased_until":1,"paused_until":2,"failures":{"a.test":{"count":3,"next":4,"cause":"no"}},"published":{"_acme-challenge.a.test":["v"]}}"#;
        assert_eq!(Ledger::parse(sample.as_bytes()).unwrap().to_bytes().unwrap(), sample.as_bytes());
    }

    #[test]
    fn failures_back_off_for_their_own_name_and_a_rate_limit_for_all() {
        let mut ledger = Ledger::default();
        let mut minutes = |retry_after| (ledger.failed("a.test", "no", retry_after).unwrap().0 - now() + 2) / 60;
        let waits = [(); 4].map(|()| minutes(None));
        assert!(waits[0] == 1 && waits.iter().sum::<i64>() > 60, "{waits:?}");
        assert_eq!(ledger.blocked_until("b.test"), None);
        ledger.failed("a.test", "no", Some(86_400));
        assert_eq!(
            ["a.test", "b.test"].map(|name| (ledger.blocked_until(name).unwrap().0 - now() + 60) / 3600),
            [24, 1]
        );
    }
}
