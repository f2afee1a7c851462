//! Sets aside the bad attempts that one path or one client explains.
//!
//! Hashing, sticky cookies or chance can send all of those to one backend, which then looks worse than it is.

use foldhash::HashMap;

use super::comparison::{Mark, Tally};
use crate::upstream::sample::RequestKeys;

/// How many of the paths, and of the clients, with the most bad attempts are looked into.
const SUSPECTS: usize = 2;
/// Peers must have had this many of the same requests to show that those can be served.
const FEWEST_AT_PEERS: u32 = 3;
/// With this many attempts of other clients, a backend can be judged by those alone.
const ENOUGH_OTHERS: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dimension {
    Path,
    Target,
    Client,
}

impl Dimension {
    fn of(self, keys: RequestKeys) -> u32 {
        match self {
            Self::Path => keys.path,
            Self::Target => keys.target,
            Self::Client => keys.client,
        }
    }
}

/// The marks that are left. `is_own` takes a backend's position.
pub fn without_excused(marks: &[Mark], is_own: impl Fn(usize) -> bool) -> Vec<Mark> {
    let (own, peers): (Vec<Mark>, Vec<Mark>) = marks.iter().partition(|mark| is_own(mark.at));
    let mut excused = Vec::new();
    for dimension in [Dimension::Path, Dimension::Target, Dimension::Client] {
        let mut left = own.len() as u32;
        for key in most_often_bad(&own, dimension) {
            let with_key = |marks: &[Mark]| Tally::of(marks.iter().filter(|mark| dimension.of(mark.keys) == key));
            let here = with_key(&own);
            // A backend can be broken for one path alone, but hardly for one client alone.
            let has_other_clients = dimension == Dimension::Client && left - here.total >= ENOUGH_OTHERS;
            if has_other_clients || !is_served_better(with_key(&peers), here) {
                excused.push((dimension, key));
                left -= here.total;
            }
        }
    }
    let counts = |mark: &&Mark| !excused.iter().any(|(dimension, key)| dimension.of(mark.keys) == *key);
    marks.iter().filter(counts).copied().collect()
}

/// Keys with under a fifth of the bad attempts explain too little to matter.
fn most_often_bad(marks: &[Mark], dimension: Dimension) -> Vec<u32> {
    let mut counts: HashMap<u32, u32> = HashMap::default();
    for mark in marks.iter().filter(|mark| mark.is_bad) {
        *counts.entry(dimension.of(mark.keys)).or_default() += 1;
    }
    let all: u32 = counts.values().sum();
    let mut frequent: Vec<_> = counts.into_iter().filter(|(_, count)| 5 * count >= all).collect();
    frequent.sort_by_key(|(key, count)| (std::cmp::Reverse(*count), *key));
    frequent.into_iter().take(SUSPECTS).map(|(key, _)| key).collect()
}

fn is_served_better(at_peers: Tally, here: Tally) -> bool {
    at_peers.total >= FEWEST_AT_PEERS && at_peers.rate() <= 0.75 * here.rate()
}
