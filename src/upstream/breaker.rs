//! Takes a backend or a revision out of service, and lets it back in by trials.
//!
//! ```text
//! InService ─ejected─► Ejected ─its time is up─► OnProbation ─trials pass─► InService
//!                         ▲────────── trials fail, for twice as long ──┘
//! ```

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ejection::{Baseline, Ejection, Reason, SHORTEST_HANG, Symptom, TrialResult};
use super::sample::Sample;

/// Failures in a row that eject a backend which does accept connections.
const STRIKES: u32 = 3;
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(30);
/// An outlier that is found again within this time of its return goes on where its ejections left off.
const MEMORY: Duration = Duration::from_secs(300);
/// The scores that end a probation. Where peers do not fail, that takes one failure, or six passes; a revision needs 15.
const FAILING_SCORE: f64 = 3.5;
const PASSING_SCORE: f64 = -3.5;
const REVISION_PASSING_SCORE: f64 = -10.0;
/// Slowness fails a probation only after this many trials, since a backend may need requests to warm up.
const FEWEST_SLOW_TRIALS: u32 = 8;

#[derive(Debug, Default)]
pub struct Breaker {
    record: Mutex<Record>,
    /// Unset while it is in service with no strike, so that the usual request takes no lock. Written under the lock.
    is_marked: AtomicBool,
}

#[derive(Debug, Default)]
struct Record {
    state: State,
    /// Ejections and failed probations in a row, which set the length of the next.
    rounds: u32,
    /// Since it was last in service.
    failed_probations: u32,
    /// When it last came back as an outlier, and after how many rounds.
    last_return: Option<(Instant, u32)>,
    baseline: Option<Baseline>,
}

#[derive(Debug)]
enum State {
    InService {
        strikes: u32,
    },
    Ejected {
        ejection: Ejection,
        until: Instant,
    },
    /// It gets one request at a time. `trial` is the permit, whatever other requests it still has open.
    OnProbation {
        ejection: Ejection,
        score: f64,
        trials: u32,
        trial: Option<Arc<Sample>>,
    },
}

impl Default for State {
    fn default() -> Self {
        Self::InService { strikes: 0 }
    }
}

/// What the selector needs to know.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Admission {
    Open,
    Trial,
    Closed,
}

impl Breaker {
    pub fn admission(&self, now: Instant) -> Admission {
        if !self.is_marked.load(Relaxed) {
            return Admission::Open;
        }
        self.update(now, |record| match record.state {
            State::InService { .. } => Admission::Open,
            State::OnProbation { trial: None, .. } => Admission::Trial,
            State::OnProbation { .. } | State::Ejected { .. } => Admission::Closed,
        })
    }

    /// Why it is out of service, and how many probations it has failed.
    pub fn ejection(&self, now: Instant) -> Option<(Ejection, u32)> {
        if !self.is_marked.load(Relaxed) {
            return None;
        }
        self.update(now, |record| Some((record.ejection()?.clone(), record.failed_probations)))
    }

    /// Set while it is out of service as an outlier.
    pub fn symptom(&self, now: Instant) -> Option<Symptom> {
        if !self.is_marked.load(Relaxed) {
            return None;
        }
        self.update(now, |record| Some(record.ejection()?.deviation?.symptom))
    }

    /// Makes this attempt the trial, if one is due.
    pub fn offer_trial(&self, sample: &Arc<Sample>, now: Instant) {
        self.update(now, |record| {
            if let State::OnProbation { trial: permit @ None, .. } = &mut record.state {
                *permit = Some(sample.clone());
            }
        });
    }

    /// A response came, whatever its status. That clears all but an outlier.
    pub fn answered(&self, now: Instant) {
        if !self.is_marked.load(Relaxed) {
            return;
        }
        self.update(now, |record| match record.ejection() {
            None => record.state = State::default(),
            Some(ejection) if ejection.deviation.is_none() => record.restore("answers again", now),
            Some(_) => {}
        });
    }

    /// An attempt got no response. Says whether a backend in service has now failed too often in a row.
    pub fn strike(&self, now: Instant) -> bool {
        self.update(now, |record| match &mut record.state {
            State::InService { strikes } => {
                *strikes = strikes.saturating_add(1);
                *strikes >= STRIKES
            }
            State::OnProbation { ejection, .. } if ejection.deviation.is_none() => {
                record.fail_probation(now);
                false
            }
            // An outlier's trials are scored, and requests from before an ejection say nothing new.
            State::OnProbation { .. } | State::Ejected { .. } => false,
        })
    }

    /// Says whether it was in service until now. A probation ends as failed.
    pub fn eject(&self, ejection: impl FnOnce() -> Ejection, now: Instant) -> bool {
        self.update(now, |record| match record.state {
            State::InService { .. } => {
                record.eject(ejection(), now);
                true
            }
            State::OnProbation { .. } => {
                record.fail_probation(now);
                false
            }
            State::Ejected { .. } => false,
        })
    }

    /// Puts it back without trials. `why` ends the log line.
    pub fn restore(&self, why: &str, now: Instant) {
        self.update(now, |record| record.restore(why, now));
    }

    pub fn set_baseline(&self, baseline: Baseline) {
        self.record.lock().baseline = Some(baseline);
    }

    fn update<T>(&self, now: Instant, change: impl FnOnce(&mut Record) -> T) -> T {
        let mut record = self.record.lock();
        record.catch_up(now);
        let result = change(&mut record);
        self.is_marked.store(!matches!(record.state, State::InService { strikes: 0 }), Relaxed);
        result
    }
}

impl Record {
    fn ejection(&self) -> Option<&Ejection> {
        match &self.state {
            State::InService { .. } => None,
            State::Ejected { ejection, .. } | State::OnProbation { ejection, .. } => Some(ejection),
        }
    }

    /// The transitions that time and the trial under way lead to.
    fn catch_up(&mut self, now: Instant) {
        match &mut self.state {
            State::InService { .. } => {}
            State::Ejected { ejection, until } => {
                if now >= *until {
                    self.state = State::OnProbation { ejection: ejection.clone(), score: 0.0, trials: 0, trial: None };
                }
            }
            State::OnProbation { ejection, score, trials, trial } => {
                let Some(sample) = trial else { return };
                let deviation = ejection.deviation.map(|it| self.baseline.map_or(it, |baseline| it.against(baseline)));
                let hang = self.baseline.map_or(SHORTEST_HANG, |baseline| baseline.hang);
                let Some(result) = TrialResult::of(sample, deviation.map(|it| it.symptom), hang, now) else { return };
                *trial = None;
                *trials = trials.saturating_add(1);
                *score = FAILING_SCORE.min(*score + deviation.map_or(0.0, |deviation| deviation.weight(result)));
                let may_fail = result == TrialResult::Failed || *trials >= FEWEST_SLOW_TRIALS;
                let passing = if ejection.reason == Reason::Revision { REVISION_PASSING_SCORE } else { PASSING_SCORE };
                if *score >= FAILING_SCORE && may_fail {
                    self.fail_probation(now);
                } else if *score <= passing {
                    self.restore("has passed its trials, and is back in service", now);
                }
            }
        }
    }

    fn eject(&mut self, ejection: Ejection, now: Instant) {
        tracing::warn!("{} is ejected: {} (reason: {})", ejection.subject, ejection.evidence, ejection.reason.as_str());
        self.rounds = match self.last_return {
            Some((returned, rounds)) if ejection.deviation.is_some() && now < returned + MEMORY => rounds,
            _ => 0,
        };
        self.baseline = None;
        self.failed_probations = 0;
        self.begin_round(ejection, now);
    }

    fn fail_probation(&mut self, now: Instant) {
        if let Some(ejection) = self.ejection().cloned() {
            self.failed_probations = self.failed_probations.saturating_add(1);
            self.begin_round(ejection, now);
        }
    }

    fn begin_round(&mut self, ejection: Ejection, now: Instant) {
        let length = (FIRST_EJECTION * (1 << self.rounds.min(8))).min(LONGEST_EJECTION);
        self.rounds = self.rounds.saturating_add(1);
        self.state = State::Ejected { ejection, until: now + length };
    }

    fn restore(&mut self, why: &str, now: Instant) {
        let Some(ejection) = self.ejection() else { return };
        tracing::info!("{} {why}", ejection.subject);
        if ejection.deviation.is_some() {
            self.last_return = Some((now, self.rounds));
        }
        self.state = State::default();
    }
}
