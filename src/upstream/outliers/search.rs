//! Looks through a pool's marks for a bad revision, a bad zone or a bad task.

use std::time::Instant;

use foldhash::HashMap;

use super::comparison::{Comparison, Mark, Tally, compare};
use super::excuses::without_excused;
use crate::upstream::ejection::Symptom;
use crate::upstream::pool::Pool;

/// How many of the worst tasks are looked into in one review.
const MOST_SUSPECTS: usize = 8;

pub struct Finding {
    pub culprit: Culprit,
    pub comparison: Comparison,
}

/// Backends are given by their positions.
pub enum Culprit {
    /// `only_task` is set if just one of its tasks has been seen at work.
    Revision {
        only_task: Option<usize>,
    },
    Zone(String),
    Task(usize),
}

pub struct Search<'a> {
    pub pool: &'a Pool,
    pub marks: &'a [Mark],
    pub symptom: Symptom,
    pub now: Instant,
}

impl Search<'_> {
    /// The widest explanation comes first.
    pub fn findings(&self) -> impl Iterator<Item = Finding> {
        self.revision().into_iter().chain(self.zones()).chain(self.tasks())
    }

    fn revision(&self) -> Option<Finding> {
        self.pool.revision.as_ref()?;
        let is_own = |at: usize| self.pool.is_new_task(at);
        let first = self.compare_one(self.marks, is_own)?;
        let comparison = self.confirm(first, is_own)?;
        let members = self.affected_members(first, is_own)?;
        let only_task = if members.len() == 1 { Some(members[0]) } else { None };
        Some(Finding { culprit: Culprit::Revision { only_task }, comparison })
    }

    fn zones(&self) -> Vec<Finding> {
        let mut zones: Vec<&str> = self.pool.endpoints.iter().filter_map(|it| it.zone.as_deref()).collect();
        zones.sort_unstable();
        zones.dedup();
        if zones.len() < 2 {
            return Vec::new();
        }
        let index_of = |zone: Option<&str>| zones.binary_search(&zone?).ok();
        let zone_at: Vec<_> = self.pool.endpoints.iter().map(|it| index_of(it.zone.as_deref())).collect();
        let comparisons = compare(self.marks, self.symptom, zones.len(), |at| zone_at[at], self.now);
        let look_into = |(index, first): (usize, Option<Comparison>)| {
            let is_own = |at: usize| zone_at[at] == Some(index);
            if self.affected_members(first?, is_own)?.len() < 2 {
                return None;
            }
            Some(Finding { culprit: Culprit::Zone(zones[index].to_owned()), comparison: self.confirm(first?, is_own)? })
        };
        comparisons.into_iter().enumerate().filter_map(look_into).collect()
    }

    fn tasks(&self) -> impl Iterator<Item = Finding> {
        let comparisons = compare(self.marks, self.symptom, self.pool.backends.len(), Some, self.now);
        let mut suspects: Vec<_> = comparisons.into_iter().enumerate().filter_map(|(at, it)| Some((at, it?))).collect();
        suspects.sort_by(|(_, one), (_, other)| other.strength.total_cmp(&one.strength));
        suspects.into_iter().take(MOST_SUSPECTS).filter_map(|(suspect, first)| {
            Some(Finding { culprit: Culprit::Task(suspect), comparison: self.confirm(first, |at| at == suspect)? })
        })
    }

    /// The comparison that is left when no path, client or uneven load explains `first`.
    fn confirm(&self, first: Comparison, is_own: impl Fn(usize) -> bool) -> Option<Comparison> {
        if self.symptom != Symptom::Errors && self.is_merely_busy(&is_own) {
            return None;
        }
        self.compare_one(&without_excused(&self.marks[first.start..], &is_own), is_own)
    }

    fn compare_one(&self, marks: &[Mark], is_own: impl Fn(usize) -> bool) -> Option<Comparison> {
        compare(marks, self.symptom, 1, |at| is_own(at).then_some(0), self.now)[0]
    }

    /// A backend that affinity sends over twice the load of its peers may be slow from that alone.
    fn is_merely_busy(&self, is_own: impl Fn(usize) -> bool) -> bool {
        let mean_load = |of_own: bool| {
            let side = (0..self.pool.backends.len()).filter(|at| is_own(*at) == of_own);
            let loads: Vec<_> = side.map(|at| self.pool.backends[at].recent_attempts()).collect();
            f64::from(loads.iter().sum::<u32>()) / loads.len().max(1) as f64
        };
        self.pool.has_affinity() && mean_load(true) > 2.0 * mean_load(false)
    }

    /// The members of a group that have the symptom, if over two thirds of those that were seen at work have it.
    fn affected_members(&self, comparison: Comparison, is_own: impl Fn(usize) -> bool) -> Option<Vec<usize>> {
        let mut members: HashMap<usize, Tally> = HashMap::default();
        for mark in self.marks[comparison.start..].iter().filter(|mark| is_own(mark.at)) {
            members.entry(mark.at).or_default().count(mark);
        }
        let is_affected = |tally: &Tally| tally.rate() >= comparison.own.rate() / 3.0;
        let affected: Vec<_> = members.iter().filter(|(_, tally)| is_affected(tally)).map(|(at, _)| *at).collect();
        (3 * affected.len() > 2 * members.len()).then_some(affected)
    }
}
