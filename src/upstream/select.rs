//! Which backend gets a request.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use super::backend::{Backend, LastAttempt, State};
use super::breaker::Admission;
use super::choice::{Affinity, Choice};
use super::lease::Lease;
use super::pool::Pool;
use super::queue::{Busy, Ticket};
use crate::config::Balance;

/// Least-request compares this many backends, so that its cost does not grow with the pool.
const WINDOW: usize = 8;
/// A backend's share at the start of `slow_start`.
const COLDEST: f64 = 0.05;

impl Pool {
    /// Takes a backend in the best state that any is in. So if all look bad, they are tried anyway.
    pub fn choose(&self, affinity: Affinity<'_>, skip: impl Fn(&Backend) -> bool, now: Instant) -> Choice {
        self.review_if_due(now);
        let allowed = |at: usize| !skip(&self.backends[at]);
        match &self.revision {
            Some(revision) => self.steer(revision, affinity, &allowed, now),
            None => self.choose_among(affinity, allowed, now),
        }
    }

    /// Takes one task by its id, whatever its state.
    pub fn choose_task(&self, id: &str) -> Choice {
        self.task_position(id).map_or(Choice::None, |at| self.take(at, State::Unhealthy))
    }

    /// Takes the place that the queue holds for a request, unless that backend has gone or got worse meanwhile.
    pub fn claim(&self, ticket: &Ticket, now: Instant) -> Option<Lease> {
        let (backend, expected) = ticket.take_grant()?;
        let is_fit = |at: &usize| self.backends[*at].id == backend.id && backend.rank(now) <= expected;
        let Some(at) = self.position(backend.address).filter(is_fit) else {
            ticket.queue().release(&backend);
            return None;
        };
        Some(Lease { backend, at, queue: Some(ticket.queue().clone()), sample: None })
    }

    /// Whether a request could go to a backend against which nothing is known, or to one that is due for a trial.
    pub fn has_usable_backend(&self, skip: impl Fn(&Backend) -> bool, now: Instant) -> bool {
        let idle_side = self.side_without_traffic(now);
        let has_traffic = |at: usize| self.revision.as_ref().is_none_or(|it| Some(it.sides[at]) != idle_side);
        self.best_rank(|at| has_traffic(at) && !skip(&self.backends[at]), now).is_some_and(|best| best < State::Ejected)
    }

    pub(super) fn best_rank(&self, allowed: impl Fn(usize) -> bool, now: Instant) -> Option<State> {
        let mut best: Option<State> = None;
        for at in self.in_turn(self.shared.turn.own()).filter(|at| allowed(*at)) {
            let rank = self.backends[at].rank(now);
            if rank == State::Healthy {
                return Some(rank);
            }
            best = Some(best.map_or(rank, |best| best.min(rank)));
        }
        best
    }

    /// `allowed` takes a backend's position.
    pub(super) fn choose_among(&self, affinity: Affinity<'_>, allowed: impl Fn(usize) -> bool, now: Instant) -> Choice {
        self.choose_by_turn(self.shared.turn.own(), affinity, allowed, now)
    }

    /// `turn` holds the position of the backend that is next.
    pub(super) fn choose_by_turn(
        &self,
        turn: &AtomicUsize,
        affinity: Affinity<'_>,
        allowed: impl Fn(usize) -> bool,
        now: Instant,
    ) -> Choice {
        let Some(best) = self.best_rank(&allowed, now) else { return Choice::None };
        // Another thread may change a state meanwhile. Better is welcome.
        let fits = |at: &usize| allowed(*at) && self.backends[*at].rank(now) <= best;

        if let Some(at) = affinity.cookie.and_then(|cookie| self.stuck(cookie)).filter(fits) {
            return self.take(at, best);
        }
        if let Some(at) = affinity.hash_key.and_then(|key| self.hashed(key, fits)) {
            return self.take(at, best);
        }
        let has_room =
            |at: &usize| self.spec.max_requests.is_none_or(|limit| self.backends[*at].in_flight() < limit.get());
        let candidates = || self.in_turn(turn).filter(fits).filter(has_room);
        let chosen = (self.cheapest(candidates().filter(|at| self.is_warm(*at, now)), now))
            .or_else(|| self.cheapest(candidates(), now))
            .or_else(|| self.in_turn(turn).find(|at| self.spec.max_requests.is_none() && allowed(*at)));
        let Some(lease) = chosen.and_then(|at| self.lease(at)) else {
            return Choice::Full(self.busy(self.in_turn(turn).filter(fits), best));
        };
        if self.backends.len() > 1 {
            turn.store(lease.at + 1, Relaxed);
        }
        Choice::Taken(lease)
    }

    fn in_turn(&self, turn: &AtomicUsize) -> impl Iterator<Item = usize> + use<> {
        let count = self.backends.len();
        let start = turn.load(Relaxed).checked_rem(count).unwrap_or(0);
        (start..count).chain(0..start)
    }

    fn take(&self, at: usize, state: State) -> Choice {
        self.lease(at).map_or_else(|| Choice::Full(self.busy([at].into_iter(), state)), Choice::Taken)
    }

    fn busy(&self, positions: impl Iterator<Item = usize>, state: State) -> Busy {
        let backend_ids = positions.map(|at| self.backends[at].id).collect();
        Busy { backend_ids, state, limit: self.spec.max_requests.map_or(u32::MAX, u32::from) }
    }

    /// The first of the least busy.
    fn cheapest(&self, candidates: impl Iterator<Item = usize>, now: Instant) -> Option<usize> {
        let window = match self.spec.balance {
            _ if self.zone.is_some() => usize::MAX,
            Balance::RoundRobin => 1,
            Balance::LeastRequest | Balance::Hash => WINDOW,
        };
        let mut best: Option<(u32, usize)> = None;
        for at in candidates.take(window) {
            // A stream that it still has open must not keep a backend from its trial.
            if self.is_due_for_trial(at, now) {
                return Some(at);
            }
            if best.is_some() && self.is_passed_over_for_failing(at) {
                continue;
            }
            let cost = self.cost(at);
            if best.is_none_or(|(lowest, _)| cost < lowest) {
                best = Some((cost, at));
            }
            if cost == 0 {
                break;
            }
        }
        best.map(|(_, at)| at)
    }

    fn is_due_for_trial(&self, at: usize, now: Instant) -> bool {
        self.breakers(at).any(|breaker| breaker.admission(now) == Admission::Trial)
    }

    /// A backend that fails at once is always idle. So after a failure it competes when it is first in turn, and
    /// otherwise only now and then, since the turn may never come to it.
    fn is_passed_over_for_failing(&self, at: usize) -> bool {
        self.backends[at].last_attempt_is(LastAttempt::Failed) && fastrand::usize(..8 * self.backends.len()) != 0
    }

    fn cost(&self, at: usize) -> u32 {
        let backend = &self.backends[at];
        // Traffic spills over once a near backend has more than twice the requests of a far one, plus two.
        let is_far = self.zone.is_some() && self.endpoints[at].zone != self.zone;
        if is_far { 4 * backend.in_flight() + 5 } else { 2 * backend.in_flight() }
    }

    fn hashed(&self, key: &[u8], fits: impl Fn(&usize) -> bool) -> Option<usize> {
        // The ring has no end, and each backend has 160 points on it.
        let points = self.ring.as_ref()?.node_iter(key).take(160 * self.backends.len());
        points.filter_map(|address| self.position(*address)).find(fits)
    }

    /// During `slow_start` a backend takes its turn with a chance that grows with its age.
    fn is_warm(&self, at: usize, now: Instant) -> bool {
        self.spec.slow_start.is_none_or(|span| {
            let age = now.saturating_duration_since(self.backends[at].born);
            age >= span.0 || fastrand::f64() < age.div_duration_f64(span.0).max(COLDEST)
        })
    }
}
