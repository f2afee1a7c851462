//! Which backend gets a request.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::backend::{Backend, State};
use super::pool::{Lease, Pool};
use crate::config::Balance;

/// Least-request compares this many backends, so that its cost does not grow with the pool.
const WINDOW: usize = 8;
/// A backend's share at the start of `slow_start`.
const COLDEST: f64 = 0.05;

/// What a request brings to the choice.
#[derive(Default, Clone, Copy)]
pub struct Affinity<'a> {
    /// The value of its sticky cookie.
    pub cookie: Option<&'a [u8]>,
    pub hash_key: Option<&'a [u8]>,
}

pub enum Choice {
    Taken(Lease),
    /// The backends that should get it all have `max_requests`.
    Full,
    None,
}

impl Pool {
    /// Takes a backend in the best state that any is in. So if all look bad, they are tried anyway.
    pub fn choose(&self, affinity: Affinity<'_>, skip: impl Fn(&Backend) -> bool, now: Instant) -> Choice {
        let state = |at: usize| (!skip(&self.backends[at])).then(|| self.backends[at].state(now));
        let count = self.backends.len();
        let start = self.shared.turn.own().load(Relaxed).checked_rem(count).unwrap_or(0);
        let in_turn = || (start..count).chain(0..start);
        let mut best = None;
        for state in in_turn().filter_map(state) {
            best = Some(best.filter(|best| (*best as u8) < state as u8).unwrap_or(state));
            if state == State::Healthy {
                break;
            }
        }
        let Some(best) = best else { return Choice::None };
        // Another thread may change a state meanwhile. Better is welcome.
        let fits = |at: &usize| state(*at).is_some_and(|state| state as u8 <= best as u8);

        if let Some(at) = affinity.cookie.and_then(|cookie| self.stuck(cookie)).filter(fits) {
            return self.lease(at).map_or(Choice::Full, Choice::Taken);
        }
        if let Some(at) = affinity.hash_key.and_then(|key| self.hashed(key, fits)) {
            return self.lease(at).map_or(Choice::Full, Choice::Taken);
        }
        let has_room =
            |at: &usize| self.spec.max_requests.is_none_or(|limit| self.backends[*at].in_flight() < limit.get());
        let chosen = (self.cheapest(in_turn().filter(fits).filter(has_room).filter(|at| self.is_warm(*at, now))))
            .or_else(|| self.cheapest(in_turn().filter(fits).filter(has_room)))
            .or_else(|| in_turn().find(|at| self.spec.max_requests.is_none() && state(*at).is_some()));
        match chosen.and_then(|at| self.lease(at)) {
            Some(lease) => {
                if count > 1 {
                    self.shared.turn.own().store(lease.at + 1, Relaxed);
                }
                Choice::Taken(lease)
            }
            None => Choice::Full,
        }
    }

    /// The first of the least busy.
    fn cheapest(&self, candidates: impl Iterator<Item = usize>) -> Option<usize> {
        let window = match self.spec.balance {
            _ if self.zone.is_some() => usize::MAX,
            Balance::RoundRobin => 1,
            Balance::LeastRequest | Balance::Hash => WINDOW,
        };
        let mut best: Option<(u32, usize)> = None;
        for at in candidates.take(window) {
            let busy = self.backends[at].in_flight();
            // Traffic spills over once a near backend has more than twice the requests of a far one, plus two.
            let far = self.zone.is_some() && self.endpoints[at].zone != self.zone;
            let cost = if far { 4 * busy + 5 } else { 2 * busy };
            best = best.filter(|(lowest, _)| *lowest <= cost).or(Some((cost, at)));
            if cost == 0 {
                break;
            }
        }
        best.map(|(_, at)| at)
    }

    fn hashed(&self, key: &[u8], fits: impl Fn(&usize) -> bool) -> Option<usize> {
        let position = |address: &_| self.backends.binary_search_by(|backend| backend.address.cmp(address)).ok();
        // The ring has no end, and each backend has 160 points on it.
        self.ring.as_ref()?.node_iter(key).take(160 * self.backends.len()).filter_map(position).find(fits)
    }

    /// During `slow_start` a backend takes its turn with a chance that grows with its age.
    fn is_warm(&self, at: usize, now: Instant) -> bool {
        self.spec.slow_start.is_none_or(|span| {
            let age = now.saturating_duration_since(self.backends[at].born);
            age >= span.0 || fastrand::f64() < age.div_duration_f64(span.0).max(COLDEST)
        })
    }
}
