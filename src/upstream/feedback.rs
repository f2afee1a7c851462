//! What a pool learns from each attempt.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::backend::{Backend, LastAttempt};
use super::breaker::Admission;
use super::ejection::{Ejection, Reason};
use super::lease::Lease;
use super::outcome::{Delivery, Failure, Outcome};
use super::pool::Pool;
use super::sample::{Progress, RequestKeys, Sample};
use crate::http::Cause;

/// Failures in a row are not one backend's own if another has failed within this time.
const SHARED_FAILURE: Duration = Duration::from_secs(10);

impl Pool {
    /// An attempt begins. It becomes a trial if one is due, or else perhaps a sample for outlier detection.
    pub fn begin(&self, lease: &mut Lease, keys: impl FnOnce() -> RequestKeys, now: Instant) {
        let backend = &lease.backend;
        let mut is_in_service = true;
        for breaker in self.breakers(lease.at) {
            let admission = breaker.admission(now);
            is_in_service &= admission == Admission::Open;
            if admission == Admission::Trial {
                breaker.offer_trial(lease.sample.get_or_insert_with(|| Arc::new(Sample::new(now))), now);
            }
        }
        if !is_in_service || !self.detects_outliers() {
            return;
        }
        if self.has_affinity() {
            backend.count_attempt();
        }
        let samples_left = backend.samples_left.load(Relaxed);
        if samples_left > 0 {
            backend.samples_left.store(samples_left - 1, Relaxed);
            lease.sample = self.shared.samples.add(backend.id, keys(), now);
        }
    }

    /// The head of a final response has come. This does not wait for the outcome, since a response may last for hours.
    pub fn answered(&self, lease: &Lease, status: u16, now: Instant) {
        lease.backend.breaker.answered(now);
        if status >= 500 {
            return self.count_error(lease);
        }
        if let Some(sample) = &lease.sample {
            sample.advance(Progress::Streaming { latency: now.saturating_duration_since(sample.began) });
        }
        if lease.backend.last_attempt_is(LastAttempt::None) {
            lease.backend.set_last_attempt(LastAttempt::Served);
        }
    }

    /// An attempt has ended. `now` is asked only if something went wrong.
    pub fn ended(&self, lease: &Lease, outcome: &Outcome, now: impl FnOnce() -> Instant) {
        match outcome.failure {
            _ if outcome.is_grpc_error => self.count_error(lease),
            None if outcome.head.is_some_and(|(status, _)| status < 500) => {
                lease.backend.set_last_attempt(LastAttempt::Served);
            }
            // Its status has been counted.
            None | Some(Failure { cause: Cause::RetriedStatus(_), .. }) => {}
            Some(failure) if failure.counts_against_backend() => self.count_failure(lease, &failure, now()),
            // It may have had cause to break off, such as an idle connection or a client's deadline. Its peers show how
            // often that happens.
            Some(failure) if failure.is_broken_off_by_backend() && failure.delivery == Delivery::Unknown => {
                self.count_error(lease)
            }
            Some(failure) => {
                let Some(sample) = &lease.sample else { return };
                if outcome.head.is_some() || failure.cause == Cause::ClientClosed {
                    sample.end(now());
                } else {
                    sample.advance(Progress::Void);
                }
            }
        }
    }

    /// How often a backend or a revision has been taken out of service for this reason.
    pub fn ejections(&self, reason: Reason) -> u64 {
        self.shared.ejections[reason as usize].load(Relaxed)
    }

    pub(super) fn count_ejection(&self, reason: Reason) {
        self.shared.ejections[reason as usize].fetch_add(1, Relaxed);
    }

    fn count_error(&self, lease: &Lease) {
        lease.backend.set_last_attempt(LastAttempt::Failed);
        if let Some(sample) = &lease.sample {
            sample.advance(Progress::Failed);
        }
        if self.detects_outliers() {
            // In strict turns, a client whose every fourth request fails would make one backend of four look bad.
            self.shared.turn.own().store(fastrand::usize(..self.backends.len()), Relaxed);
        }
    }

    fn count_failure(&self, lease: &Lease, failure: &Failure, now: Instant) {
        let backend = &lease.backend;
        let reason = if failure.delivery == Delivery::NotConnected {
            // Tasks that start and stop refuse connections, and the request goes elsewhere.
            lease.sample.iter().for_each(|sample| sample.advance(Progress::Void));
            Reason::Unreachable
        } else {
            self.count_error(lease);
            // Another backend is next, so that a failure of all shows before this one has its third strike.
            self.shared.turn.own().store(lease.at + 1, Relaxed);
            let is_shared = self.has_another_failed(backend, now);
            if !backend.breaker.strike(now) || is_shared {
                return;
            }
            Reason::Failures
        };
        let ejection = || Ejection {
            subject: format!("{}: {}", self.name, backend.address),
            reason,
            evidence: failure.cause.text().to_owned(),
            deviation: None,
        };
        if backend.breaker.eject(ejection, now) {
            self.count_ejection(reason);
        }
    }

    /// Notes this backend's failure. Where others fail too, it is for outlier detection to say which is worse.
    fn has_another_failed(&self, backend: &Backend, now: Instant) -> bool {
        let [latest, other] = &mut *self.shared.last_failures.lock();
        if latest.is_some_and(|(id, _)| id != backend.id) {
            *other = *latest;
        }
        *latest = Some((backend.id, now));
        self.detects_outliers() && other.is_some_and(|(_, failed)| now < failed + SHARED_FAILURE)
    }
}
