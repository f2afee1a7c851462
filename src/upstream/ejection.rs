//! Why something was taken out of service, and how its trials are scored.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::sample::{Progress, Sample};

/// A client that leaves sooner has not met a hang.
pub const SHORTEST_HANG: Duration = Duration::from_secs(1);
/// A response that has streamed for this long has passed, since it may go on for hours.
const STREAMED: Duration = Duration::from_secs(1);
/// A trial with no answer by then gives up its permit, unless its peers take that long too.
const LONGEST_TRIAL: Duration = Duration::from_secs(30);
/// Peers are taken to fail at least this often, so that one failed trial is not infinite evidence.
const LOWEST_RATE: f64 = 0.01;

/// The `reason` in `berthgate_ejections_total` and in `/api/routes`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// A connect failed.
    Unreachable,
    /// Three attempts in a row got no response.
    Failures,
    Errors,
    Latency,
    /// Its whole zone is worse than the others.
    Zone,
    /// Its whole revision is worse than the old one.
    Revision,
}

impl Reason {
    pub const ALL: [Self; 6] =
        [Self::Unreachable, Self::Failures, Self::Errors, Self::Latency, Self::Zone, Self::Revision];

    pub fn as_str(self) -> &'static str {
        ["unreachable", "failures", "errors", "latency", "zone", "revision"][self as usize]
    }
}

#[derive(Debug, Clone)]
pub struct Ejection {
    /// For the log: the upstream, and the backend or revision.
    pub subject: String,
    pub reason: Reason,
    /// A phrase for people.
    pub evidence: String,
    /// Set for an outlier. Without it, the backend gave no response, and any response brings it back.
    pub deviation: Option<Deviation>,
}

/// How an outlier differs from its peers.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Deviation {
    pub symptom: Symptom,
    /// The shares of requests with the symptom.
    pub own_rate: f64,
    pub peer_rate: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Symptom {
    Errors,
    SlowerThan(Duration),
}

/// How the backends in service are doing now.
#[derive(Debug, Clone, Copy)]
pub struct Baseline {
    pub error_rate: f64,
    pub slow_after: Duration,
    pub hang: Duration,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TrialResult {
    Passed,
    /// It was served, but as slowly as what the ejection was for.
    Slow,
    Failed,
    Void,
}

impl TrialResult {
    /// `None` while the trial is under way. A client that leaves after `hang` has met a hang.
    pub fn of(trial: &Sample, symptom: Option<Symptom>, hang: Duration, now: Instant) -> Option<Self> {
        let age = now.saturating_duration_since(trial.began);
        let progress = trial.progress();
        let Some(symptom) = symptom else {
            // The response or the failure itself moves the breaker.
            return (progress.is_final() || age >= LONGEST_TRIAL).then_some(Self::Void);
        };
        match progress {
            Progress::Waiting => return (age >= LONGEST_TRIAL.max(hang)).then_some(Self::Void),
            Progress::Streaming { latency } if age < latency + STREAMED => return None,
            _ => {}
        }
        let is_slow = matches!(symptom, Symptom::SlowerThan(limit) if progress.is_slow(age, limit) == Some(true));
        Some(match progress.is_error(hang) {
            Some(true) => Self::Failed,
            _ if is_slow => Self::Slow,
            Some(false) => Self::Passed,
            None => Self::Void,
        })
    }
}

impl Deviation {
    /// How much a trial speaks for "still bad" over "like its peers", as the logarithm of the likelihood ratio.
    ///
    /// The sum over trials is Wald's sequential test. So a backend that failed rarely needs many passes, and one
    /// failure means little where the peers fail too.
    pub fn weight(&self, result: TrialResult) -> f64 {
        let well = self.peer_rate.max(LOWEST_RATE);
        // One that failed every request may now fail only half, and should not get back on that.
        let ill = self.own_rate.min((1.0 + well) / 2.0);
        match result {
            // Its peers have become as bad as it was. A failure then says nothing, and a pass is welcome.
            TrialResult::Passed if ill <= well => 0.5_f64.ln(),
            _ if ill <= well => 0.0,
            TrialResult::Failed | TrialResult::Slow => (ill / well).ln(),
            TrialResult::Passed => ((1.0 - ill) / (1.0 - well)).ln(),
            TrialResult::Void => 0.0,
        }
    }

    /// When all get worse, an outlier need not do better than its peers to pass.
    pub fn against(self, baseline: Baseline) -> Self {
        match self.symptom {
            Symptom::Errors => Self { peer_rate: self.peer_rate.max(baseline.error_rate), ..self },
            Symptom::SlowerThan(limit) => Self { symptom: Symptom::SlowerThan(limit.max(baseline.slow_after)), ..self },
        }
    }
}
