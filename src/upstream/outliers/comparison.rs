//! Compares groups of backends with their peers, over the same span of time.

use std::fmt;
use std::time::{Duration, Instant};

use crate::upstream::ejection::{Deviation, Symptom};
use crate::upstream::sample::RequestKeys;

/// The logarithm of the likelihood ratio that counts as proof. Chance reaches it about once in a billion comparisons.
const PROOF: f64 = 20.0;
const FEWEST_BAD: u32 = 6;
/// A pause of a garbage collector is over by then.
const SHORTEST_SLOWNESS: Duration = Duration::from_secs(2);

/// An attempt that is known to have the symptom, or known not to.
#[derive(Clone, Copy)]
pub struct Mark {
    /// The backend's position in its pool.
    pub at: usize,
    pub began: Instant,
    pub keys: RequestKeys,
    pub is_bad: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub bad: u32,
    pub total: u32,
}

/// A group that is clearly worse than the rest, from one of its bad attempts until now.
#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    pub symptom: Symptom,
    pub own: Tally,
    pub peers: Tally,
    /// The index of the span's first mark.
    pub start: usize,
    pub strength: f64,
}

/// For each group, the span in which it is most clearly worse. `marks` are oldest first.
///
/// Trying every start makes a sudden fault show at once, while a slight one can add up over the whole window. Peers are
/// counted over the same span, so when all begin to fail together, none stands out against the others' past.
pub fn compare(
    marks: &[Mark],
    symptom: Symptom,
    group_count: usize,
    group_of: impl Fn(usize) -> Option<usize>,
    now: Instant,
) -> Vec<Option<Comparison>> {
    let mut all = Tally::default();
    let mut tallies = vec![Tally::default(); group_count];
    let mut strongest: Vec<Option<Comparison>> = vec![None; group_count];
    for (start, mark) in marks.iter().enumerate().rev() {
        all.count(mark);
        let Some(group) = group_of(mark.at) else { continue };
        tallies[group].count(mark);
        let own = tallies[group];
        let peers = Tally { bad: all.bad - own.bad, total: all.total - own.total };
        if !mark.is_bad || !differs_enough(symptom, own, peers) {
            continue;
        }
        if symptom != Symptom::Errors && now < mark.began + SHORTEST_SLOWNESS {
            continue;
        }
        let strength = own.log_likelihood() + peers.log_likelihood() - all.log_likelihood();
        if strength >= strongest[group].map_or(PROOF, |it| it.strength) {
            strongest[group] = Some(Comparison { symptom, own, peers, start, strength });
        }
    }
    strongest
}

/// A difference can be certain and still too small to be worth a backend.
fn differs_enough(symptom: Symptom, own: Tally, peers: Tally) -> bool {
    if own.bad < FEWEST_BAD || peers.total == 0 {
        return false;
    }
    let least = match symptom {
        Symptom::Errors => f64::min(0.08 + 3.0 * peers.rate(), peers.rate() + 0.3),
        Symptom::SlowerThan(_) => f64::max(0.6, peers.rate() + 0.5),
    };
    own.rate() >= least
}

impl Tally {
    pub fn of<'a>(marks: impl IntoIterator<Item = &'a Mark>) -> Self {
        let mut tally = Self::default();
        marks.into_iter().for_each(|mark| tally.count(mark));
        tally
    }

    pub fn count(&mut self, mark: &Mark) {
        self.bad += u32::from(mark.is_bad);
        self.total += 1;
    }

    pub fn rate(self) -> f64 {
        f64::from(self.bad) / f64::from(self.total.max(1))
    }

    /// Of these counts, if each attempt goes bad at their own rate.
    fn log_likelihood(self) -> f64 {
        let term = |count: u32| match count {
            0 => 0.0,
            _ => f64::from(count) * (f64::from(count) / f64::from(self.total)).ln(),
        };
        term(self.bad) + term(self.total - self.bad)
    }
}

impl Comparison {
    pub fn deviation(&self) -> Deviation {
        Deviation { symptom: self.symptom, own_rate: self.own.rate(), peer_rate: self.peers.rate() }
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0}% of its requests ", 100.0 * self.own.rate())?;
        match self.symptom {
            Symptom::Errors => f.write_str("fail")?,
            Symptom::SlowerThan(limit) => write!(f, "take over {} ms", limit.as_millis())?,
        }
        write!(f, ", against {:.0}% for its peers", 100.0 * self.peers.rate())
    }
}
