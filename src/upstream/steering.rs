//! Which revision gets a request while a deployment is under way.

use std::hash::BuildHasher;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::backend::State;
use super::breaker::{Admission, Breaker};
use super::choice::{Affinity, Choice};
use super::clock::ticks;
use super::ejection::{Reason, Symptom};
use super::pool::Pool;
use super::revision::{HeldRevision, NewRevision, Side};
use crate::discovery::Traffic;

/// The failed probations that confirm a hold. They take at least 15 s, or 61 s for a slow revision, which may only be
/// warming up.
const CONFIRMING_PROBATIONS: u32 = 4;
const CONFIRMING_PROBATIONS_IF_SLOW: u32 = 6;
/// How long a count of each side's healthy tasks is used, so that a request's cost does not grow with the pool.
const COUNT_LIFETIME: Duration = Duration::from_millis(100);

/// The new revision's part of the production traffic.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Share {
    /// Every task is like any other.
    Even,
    /// From 0 to 1. A side that cannot serve leaves its part to the other.
    Part(f64),
    /// It is for tests, even if nothing else can serve.
    Barred,
}

impl Pool {
    /// A backend's state, with what is known of its revision.
    pub fn state(&self, at: usize, now: Instant) -> State {
        let own = self.backends[at].state(now);
        if self.is_new_task(at) && self.is_held(now) { own.max(State::Ejected) } else { own }
    }

    /// Why a backend is ejected.
    pub fn ejection(&self, at: usize, now: Instant) -> Option<(Reason, String)> {
        let breaker = match &self.revision {
            Some(revision) if self.is_new_task(at) && self.is_held(now) => &revision.hold.breaker,
            _ => &self.backends[at].breaker,
        };
        let (ejection, _) = breaker.ejection(now)?;
        Some((ejection.reason, ejection.evidence))
    }

    /// Set while the new revision of `deployment` gets only trial traffic.
    pub fn held_revision(&self) -> Option<HeldRevision> {
        self.held_revision_at(Instant::now())
    }

    pub(super) fn held_revision_at(&self, now: Instant) -> Option<HeldRevision> {
        if !self.is_held(now) {
            return None;
        }
        let revision = self.revision.as_ref()?;
        let (ejection, failed_probations) = revision.hold.breaker.ejection(now)?;
        let needed = match ejection.deviation?.symptom {
            Symptom::Errors => CONFIRMING_PROBATIONS,
            Symptom::SlowerThan(_) => CONFIRMING_PROBATIONS_IF_SLOW,
        };
        let confirmed = failed_probations >= needed;
        Some(HeldRevision { revision: revision.name.clone(), evidence: ejection.evidence, confirmed })
    }

    /// Whether the deployment keeps production traffic from this backend, though nothing is wrong with it.
    pub fn is_standing_by(&self, at: usize, now: Instant) -> bool {
        self.revision.as_ref().is_some_and(|revision| Some(revision.sides[at]) == self.side_standing_by(now))
    }

    /// The side that stands by, or is held.
    pub(super) fn side_without_traffic(&self, now: Instant) -> Option<Side> {
        if self.is_held(now) { Some(Side::New) } else { self.side_standing_by(now) }
    }

    fn side_standing_by(&self, now: Instant) -> Option<Side> {
        let revision = self.revision.as_ref()?;
        match self.share(revision, now) {
            Share::Barred => Some(Side::New),
            Share::Part(part) if part <= 0.0 && revision.has_old_tasks => Some(Side::New),
            Share::Part(part) if part >= 1.0 && revision.has_new_tasks => Some(Side::Old),
            Share::Part(_) | Share::Even => None,
        }
    }

    /// A backend's own, and for a new task that of its revision.
    pub(super) fn breakers(&self, at: usize) -> impl Iterator<Item = &Breaker> {
        let revision = self.revision.as_ref().filter(|it| it.has_old_tasks && it.sides[at] == Side::New);
        std::iter::once(&self.backends[at].breaker).chain(revision.map(|revision| &revision.hold.breaker))
    }

    pub(super) fn is_new_task(&self, at: usize) -> bool {
        self.revision.as_ref().is_some_and(|revision| revision.sides[at] == Side::New)
    }

    /// As [`Pool::choose_among`], for a pool with two revisions.
    pub(super) fn steer(
        &self,
        revision: &NewRevision,
        affinity: Affinity<'_>,
        allowed: &dyn Fn(usize) -> bool,
        now: Instant,
    ) -> Choice {
        let on = |side: Side| move |at: usize| revision.sides[at] == side && allowed(at);
        let choose_on = |side: Side| match side {
            Side::Old => self.choose_among(affinity, on(side), now),
            Side::New => self.choose_by_turn(&revision.turn, affinity, on(side), now),
        };
        if affinity.is_test && revision.has_new_tasks {
            return choose_on(Side::New);
        }
        let share = self.share(revision, now);
        if share == Share::Barred {
            return choose_on(Side::Old);
        }
        if self.is_held(now) {
            return self.steer_past_hold(revision, share, affinity, allowed, now);
        }
        let Share::Part(part) = share else { return self.choose_among(affinity, allowed, now) };
        let wanted = self.side_for(revision, affinity, part);
        let best = |side: Side| self.best_rank(on(side), now);
        match (best(wanted), best(wanted.other())) {
            (Some(own), Some(other)) if own == other => match choose_on(wanted) {
                // No request waits for the sake of a share.
                Choice::Full(_) if 0.0 < part && part < 1.0 => self.choose_among(affinity, allowed, now),
                choice => choice,
            },
            // Only one side has backends in the best state.
            _ => self.choose_among(affinity, allowed, now),
        }
    }

    /// A held revision serves trials, and what no old task can.
    fn steer_past_hold(
        &self,
        revision: &NewRevision,
        share: Share,
        affinity: Affinity<'_>,
        allowed: &dyn Fn(usize) -> bool,
        now: Instant,
    ) -> Choice {
        let is_old = |at: usize| revision.sides[at] == Side::Old;
        if self.best_rank(|at| is_old(at) && allowed(at), now).is_none_or(|best| best > State::Ejected) {
            return self.choose_among(affinity, allowed, now);
        }
        let is_rolling_back = self.deployment.as_ref().is_some_and(|it| it.traffic == Traffic::RollingBack);
        if is_rolling_back || share == Share::Part(0.0) || revision.hold.breaker.admission(now) != Admission::Trial {
            return self.choose_among(affinity, |at| is_old(at) && allowed(at), now);
        }
        let suspect = revision.hold.only_suspect.load(Relaxed);
        let is_sibling = |at: usize| !is_old(at) && self.backends[at].id != suspect;
        let has_sibling = self.best_rank(is_sibling, now) == Some(State::Healthy);
        let may_serve = |at: usize| allowed(at) && (is_old(at) || is_sibling(at) || !has_sibling);
        self.choose_by_turn(&revision.turn, affinity, may_serve, now)
    }

    /// A hold needs old tasks. Where the new ones are merely slow, it needs half of those that the service wants.
    fn is_held(&self, now: Instant) -> bool {
        let Some(revision) = self.revision.as_ref().filter(|revision| revision.has_old_tasks) else { return false };
        match revision.hold.breaker.symptom(now) {
            None => false,
            Some(Symptom::Errors) => true,
            Some(Symptom::SlowerThan(_)) => self.capacity(revision, Side::Old, now) >= 0.5,
        }
    }

    fn share(&self, revision: &NewRevision, now: Instant) -> Share {
        let Some(deployment) = &self.deployment else { return Share::Even };
        let step = self.spec.rollout.as_ref().and_then(|rollout| revision.step(rollout, now));
        // The old tasks that are left may not be able to carry the rest.
        let least = || 1.0 - self.capacity(revision, Side::Old, now);
        match (deployment.traffic, step) {
            (Traffic::Share(weight), _) if weight <= 0.0 => Share::Barred,
            (Traffic::Share(weight), None) => Share::Part(weight),
            (Traffic::Share(weight), Some(step)) => Share::Part(step.max(least()).min(weight)),
            (Traffic::Standby, _) => Share::Part(0.0),
            (Traffic::Rolling, None) => Share::Even,
            (Traffic::Rolling, Some(step)) => self.share_within_capacity(revision, step, least(), now),
            (Traffic::RollingBack, _) => self.share_within_capacity(revision, 0.0, least(), now),
        }
    }

    fn share_within_capacity(&self, revision: &NewRevision, wanted: f64, least: f64, now: Instant) -> Share {
        let most = self.capacity(revision, Side::New, now);
        if least > most { Share::Even } else { Share::Part(wanted.clamp(least, most)) }
    }

    /// The part of the service's traffic that one side's healthy tasks can carry, from 0 to 1.
    fn capacity(&self, revision: &NewRevision, side: Side, now: Instant) -> f64 {
        if ticks(now) >= revision.next_count.load(Relaxed) {
            for side in [Side::Old, Side::New] {
                let serves = |at: &usize| revision.sides[*at] == side && self.backends[*at].rank(now) == State::Healthy;
                revision.healthy[side as usize].store((0..self.backends.len()).filter(serves).count(), Relaxed);
            }
            revision.next_count.store(ticks(now + COUNT_LIFETIME), Relaxed);
        }
        let desired = self.deployment.as_ref().map_or(0, |deployment| deployment.desired_count).max(1);
        (revision.healthy[side as usize].load(Relaxed) as f64 / f64::from(desired)).min(1.0)
    }

    /// A client with a sticky cookie stays where it is, and a hash key stays with the new revision as its part grows.
    fn side_for(&self, revision: &NewRevision, affinity: Affinity<'_>, part: f64) -> Side {
        if 0.0 < part
            && part < 1.0
            && let Some(at) = affinity.cookie.and_then(|cookie| self.stuck(cookie))
        {
            return revision.sides[at];
        }
        let point = match affinity.hash_key {
            Some(key) => (foldhash::quality::FixedState::default().hash_one(key) >> 11) as f64 / (1u64 << 53) as f64,
            None => fastrand::f64(),
        };
        if point < part { Side::New } else { Side::Old }
    }
}
