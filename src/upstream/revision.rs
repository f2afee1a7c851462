//! The new revision of a deployment, as a part of a pool.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use super::backend::Endpoint;
use super::breaker::Breaker;
use crate::config::Rollout;
use crate::discovery::Deployment;

/// A new revision that is clearly worse than the old one, and gets only trial traffic.
#[derive(Debug, Clone, PartialEq)]
pub struct HeldRevision {
    /// `family:revision`, if it is known.
    pub revision: Option<String>,
    /// How it compares, as a phrase: `48% of its requests fail, against 0% for its peers`.
    pub evidence: String,
    /// It has gone on to fail its trials, so this is no passing fault and the deployment may be rolled back.
    pub confirmed: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Old,
    New,
}

pub struct NewRevision {
    deployment_id: String,
    /// By the backends' positions.
    pub sides: Vec<Side>,
    pub has_old_tasks: bool,
    pub has_new_tasks: bool,
    /// `family:revision`
    pub name: Option<String>,
    pub hold: Arc<Hold>,
    /// The position of the new task that is next. With the pool's own turn, the first of them would get most.
    pub turn: AtomicUsize,
    /// By [`Side`], how many tasks were healthy at the last count, and in ticks when the next is due.
    pub healthy: [AtomicUsize; 2],
    pub next_count: AtomicU64,
    /// How long its first task had run at a certain moment.
    age: (Duration, Instant),
}

/// What a deployment carries from table to table.
#[derive(Default)]
pub struct Hold {
    pub breaker: Breaker,
    /// The id of the one task on which the hold rests, or 0. Trials go to the others, to tell a bad task from a bad
    /// revision.
    pub only_suspect: AtomicU64,
}

impl NewRevision {
    pub fn new(deployment: &Deployment, endpoints: &[Endpoint], previous: Option<&Self>) -> Self {
        let is_new = |endpoint: &Endpoint| endpoint.task.as_ref().is_some_and(|id| deployment.new_tasks.contains(id));
        let sides: Vec<_> = endpoints.iter().map(|it| if is_new(it) { Side::New } else { Side::Old }).collect();
        let same = previous.filter(|previous| previous.deployment_id == deployment.id);
        Self {
            deployment_id: deployment.id.clone(),
            has_old_tasks: sides.contains(&Side::Old),
            has_new_tasks: sides.contains(&Side::New),
            name: endpoints.iter().find(|it| is_new(it)).and_then(|it| it.revision.clone()),
            hold: same.map(|same| same.hold.clone()).unwrap_or_default(),
            turn: same.map_or_else(|| fastrand::usize(..1 << 16), |same| same.turn.load(Relaxed)).into(),
            healthy: Default::default(),
            next_count: 0.into(),
            age: (SystemTime::now().duration_since(deployment.began).unwrap_or_default(), Instant::now()),
            sides,
        }
    }

    /// The share of the step that the rollout is in, from 0 to 1. `None` after the last.
    pub fn step(&self, rollout: &Rollout, now: Instant) -> Option<f64> {
        let (age_then, then) = self.age;
        let age = age_then + now.saturating_duration_since(then);
        let index = age.div_duration_f64(rollout.step_time.0) as usize;
        rollout.steps.get(index).map(|percent| f64::from(*percent) / 100.0)
    }
}

impl Side {
    pub fn other(self) -> Self {
        match self {
            Self::Old => Self::New,
            Self::New => Self::Old,
        }
    }
}
