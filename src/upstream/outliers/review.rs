//! The regular look at a pool's samples, which ejects what it finds and keeps enough backends in service.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::comparison::{Mark, Tally};
use super::search::{Culprit, Finding, Search};
use crate::upstream::backend::{SAMPLE_QUOTA, State};
use crate::upstream::ejection::{Baseline, Deviation, Ejection, Reason, SHORTEST_HANG, Symptom};
use crate::upstream::pool::Pool;
use crate::upstream::window::{Observation, Window};

/// Errors are looked at this often, or in a large pool after a millisecond for each backend.
const INTERVAL: Duration = Duration::from_millis(200);
/// Latency and hangs are looked at this often.
const FULL_INTERVAL: Duration = Duration::from_secs(1);
/// The window holds this many samples, or this many for each backend if that is more.
const WINDOW: usize = 4096;
const WINDOW_FOR_EACH: usize = 32;
/// A large pool shares this many samples between two reviews.
const POOL_QUOTA: usize = 256;
/// An attempt is slow if it takes this many times the usual, and at least this much longer.
const SLOW_FACTOR: u32 = 5;
const SLOW_MARGIN: Duration = Duration::from_millis(50);
/// The peers' present error rate is taken from this many samples.
const BASELINE_SAMPLES: usize = 64;

impl Pool {
    pub(in crate::upstream) fn review_if_due(&self, now: Instant) {
        let count = self.backends.len();
        let interval = INTERVAL.max(Duration::from_millis(count as u64));
        if self.detects_outliers()
            && let Some(mut window) = self.shared.samples.take_for_review(interval, now)
        {
            self.review(&mut window, now);
        }
    }

    #[cold]
    fn review(&self, window: &mut Window, now: Instant) {
        let count = self.backends.len();
        let quota = (POOL_QUOTA / count).clamp(1, SAMPLE_QUOTA as usize) as u32;
        self.backends.iter().for_each(|backend| backend.samples_left.store(quota, Relaxed));
        let has_new_failure = window.refresh(WINDOW.max(WINDOW_FOR_EACH * count), now);
        let is_full = window.last_full_review.is_none_or(|last| now >= last + FULL_INTERVAL);
        if !has_new_failure && !is_full {
            return;
        }
        // Two limits: the lower holds where the slow backends serve half, the upper where most requests are heavy.
        let [lower, upper] = slow_limits(window);
        let hang = upper.max(SHORTEST_HANG);
        let errors = self.marks(window, |it| it.progress.is_error(hang));
        let has_ejected = self.act_on(window, &errors, Symptom::Errors, now);
        if !is_full || has_ejected {
            return;
        }
        window.last_full_review = Some(now);
        for limit in [lower, upper] {
            let slow = self.marks(window, |it| it.progress.is_slow(now.saturating_duration_since(it.began), limit));
            if self.act_on(window, &slow, Symptom::SlowerThan(limit), now) {
                break;
            }
        }
        let error_rate = Tally::of(errors.iter().rev().take(BASELINE_SAMPLES)).rate();
        self.tend_ejected(Baseline { error_rate, slow_after: lower, hang }, now);
        self.hold_revision_whose_tasks_are_ejected(now);
        self.backends.iter().for_each(|backend| backend.age_recent_attempts());
    }

    /// Empty if nothing in it is bad.
    fn marks(&self, window: &Window, is_bad: impl Fn(&Observation) -> Option<bool>) -> Vec<Mark> {
        if !window.observations.iter().any(|it| is_bad(it) == Some(true)) {
            return Vec::new();
        }
        let positions: HashMap<_, _> = self.backends.iter().enumerate().map(|(at, backend)| (backend.id, at)).collect();
        let mark = |it: &Observation| {
            Some(Mark { is_bad: is_bad(it)?, at: *positions.get(&it.backend_id)?, began: it.began, keys: it.keys })
        };
        window.observations.iter().filter_map(mark).collect()
    }

    /// Acts on one finding at most, since that changes who the peers are. Says whether it has.
    fn act_on(&self, window: &mut Window, marks: &[Mark], symptom: Symptom, now: Instant) -> bool {
        if marks.is_empty() {
            return false;
        }
        for finding in (Search { pool: self, marks, symptom, now }).findings() {
            let ejected = self.eject(&finding, now);
            if !ejected.is_empty() {
                window.forget(|id| ejected.contains(&id));
                return true;
            }
        }
        false
    }

    /// Gives the ids of the backends that have left service.
    fn eject(&self, finding: &Finding, now: Instant) -> Vec<u64> {
        let Finding { culprit, comparison } = finding;
        let deviation = comparison.deviation();
        let all = 0..self.backends.len();
        let (members, reason, evidence): (Vec<_>, _, _) = match culprit {
            Culprit::Revision { only_task } => {
                let members: Vec<_> = all.filter(|at| self.is_new_task(*at)).collect();
                let is_warming = members.iter().any(|at| self.is_warming_up(*at, deviation.symptom, now));
                if is_warming || !self.hold_revision(comparison.to_string(), deviation, *only_task, now) {
                    return Vec::new();
                }
                return members.into_iter().map(|at| self.backends[at].id).collect();
            }
            Culprit::Zone(zone) => {
                let members = all.filter(|at| self.endpoints[*at].zone.as_ref() == Some(zone));
                (members.collect(), Reason::Zone, format!("zone {zone} is bad: {comparison}"))
            }
            Culprit::Task(at) if deviation.symptom == Symptom::Errors => {
                (vec![*at], Reason::Errors, comparison.to_string())
            }
            Culprit::Task(at) => (vec![*at], Reason::Latency, comparison.to_string()),
        };
        let (serving, outliers) = self.serving_and_outliers(now);
        let spare = serving.len().saturating_sub(fewest_serving(serving.len() + outliers.len(), deviation.symptom));
        let may_go = |at: &usize| serving.contains(at) && !self.is_warming_up(*at, deviation.symptom, now);
        let mut ejected = Vec::new();
        for at in members.into_iter().filter(may_go).take(spare) {
            let backend = &self.backends[at];
            let subject = format!("{}: {}", self.name, backend.address);
            let ejection = Ejection { subject, reason, evidence: evidence.clone(), deviation: Some(deviation) };
            if backend.breaker.eject(|| ejection, now) {
                self.count_ejection(reason);
                ejected.push(backend.id);
            }
        }
        ejected
    }

    fn hold_revision(&self, evidence: String, deviation: Deviation, only_task: Option<usize>, now: Instant) -> bool {
        let Some(revision) = &self.revision else { return false };
        if revision.hold.breaker.ejection(now).is_some() {
            return false;
        }
        let subject = format!("{}: the new revision {}", self.name, revision.name.as_deref().unwrap_or_default());
        let subject = subject.trim_end().to_owned();
        revision.hold.only_suspect.store(only_task.map_or(0, |at| self.backends[at].id), Relaxed);
        let ejection = Ejection { subject, reason: Reason::Revision, evidence, deviation: Some(deviation) };
        self.count_ejection(Reason::Revision);
        revision.hold.breaker.eject(|| ejection, now)
    }

    /// Tasks that are ejected one by one give no more samples, so their revision would never be found out.
    fn hold_revision_whose_tasks_are_ejected(&self, now: Instant) {
        let new_tasks: Vec<_> = (0..self.backends.len()).filter(|at| self.is_new_task(*at)).collect();
        let ejection_of = |at: &usize| {
            let (ejection, _) = self.backends[*at].breaker.ejection(now)?;
            // A task that refuses connections may still be starting.
            matches!(ejection.reason, Reason::Failures | Reason::Errors | Reason::Latency).then_some(ejection)
        };
        let Some(ejections) = new_tasks.iter().map(ejection_of).collect::<Option<Vec<_>>>() else { return };
        let Some(first) = ejections.first() else { return };
        if self.best_rank(|at| !self.is_new_task(at), now) != Some(State::Healthy) {
            return;
        }
        let deviation =
            first.deviation.unwrap_or(Deviation { symptom: Symptom::Errors, own_rate: 1.0, peer_rate: 0.0 });
        let only_task = if new_tasks.len() == 1 { Some(new_tasks[0]) } else { None };
        self.hold_revision(format!("all of its tasks are ejected: {}", first.evidence), deviation, only_task, now);
    }

    /// Tells the outliers how their peers are doing, and puts one back if too few of those are left.
    fn tend_ejected(&self, baseline: Baseline, now: Instant) {
        self.revision.iter().for_each(|revision| revision.hold.breaker.set_baseline(baseline));
        if self.backends.iter().all(|backend| backend.state(now) != State::Ejected) {
            return;
        }
        let (serving, outliers) = self.serving_and_outliers(now);
        outliers.iter().for_each(|(at, _)| self.backends[*at].breaker.set_baseline(baseline));
        let is_needed = |symptom: Symptom| serving.len() < fewest_serving(serving.len() + outliers.len(), symptom);
        let needed = outliers.iter().filter(|(_, symptom)| is_needed(*symptom));
        // A slow backend is better than one that fails.
        if let Some((at, _)) = needed.min_by_key(|(_, symptom)| *symptom == Symptom::Errors) {
            self.backends[*at].breaker.restore("is back in service, since too few others are left", now);
        }
    }

    /// The positions of the backends that take production traffic, and of those that would but for being outliers.
    fn serving_and_outliers(&self, now: Instant) -> (Vec<usize>, Vec<(usize, Symptom)>) {
        let mut serving = Vec::new();
        let mut outliers = Vec::new();
        let idle_side = self.side_without_traffic(now);
        for (at, backend) in self.backends.iter().enumerate() {
            if self.revision.as_ref().is_some_and(|revision| Some(revision.sides[at]) == idle_side) {
                continue;
            }
            match backend.breaker.symptom(now) {
                Some(symptom) => outliers.push((at, symptom)),
                None if backend.state(now) < State::Ejected => serving.push(at),
                None => {}
            }
        }
        (serving, outliers)
    }

    /// During `slow_start` a backend is expected to be slow.
    fn is_warming_up(&self, at: usize, symptom: Symptom, now: Instant) -> bool {
        symptom != Symptom::Errors && self.spec.slow_start.is_some_and(|span| now < self.backends[at].born + span.0)
    }
}

/// A third stay against errors. Half stay against latency, which more load on the rest would only make worse.
fn fewest_serving(backends: usize, symptom: Symptom) -> usize {
    backends.div_ceil(if symptom == Symptom::Errors { 3 } else { 2 })
}

/// From the 30th and the 70th percentile of the latest latencies.
fn slow_limits(window: &Window) -> [Duration; 2] {
    let latest = window.observations.iter().rev().filter_map(|it| it.progress.latency()).take(512);
    let mut latencies: Vec<_> = latest.collect();
    [30, 70].map(|percentile| {
        if latencies.is_empty() {
            return SHORTEST_HANG;
        }
        let index = latencies.len() * percentile / 100;
        let usual = *latencies.select_nth_unstable(index).1;
        (usual * SLOW_FACTOR).max(usual + SLOW_MARGIN)
    })
}
