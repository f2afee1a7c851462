//! One upstream's held revision, from the moment that it is held until its deployment is over.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::{rollback, vouch};
use crate::aws::Aws;
use crate::config::Config;
use crate::discovery::{InventoryStore, ServiceId, Source, Traffic, short_name};
use crate::telemetry::Problem;
use crate::upstream::{HeldRevision, Pool};

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// Time for the real tasks to pass their trials, once an instance that posed as one of them has gone.
const AFTER_DOUBT: Duration = Duration::from_secs(30);

pub struct Hold {
    pool: Arc<Pool>,
    service_id: ServiceId,
    /// `ecs-svc/ID`.
    deployment: String,
    /// Its evidence stays as it was first seen, since each change of a problem's text is logged.
    held: HeldRevision,
    rollback: Rollback,
}

enum Rollback {
    NotTried,
    /// It is tried again after `pause`.
    Failed {
        cause: String,
        at: Instant,
        pause: Duration,
    },
    UnderWay,
}

impl Hold {
    /// The hold that `pool` has now. `earlier` is the one that it had at the last look.
    pub fn next(earlier: Option<Self>, pool: &Arc<Pool>) -> Option<Self> {
        let deployment = pool.deployment.as_ref()?;
        let service_id = pool.service_id.clone()?;
        let earlier = earlier.filter(|hold| hold.deployment == deployment.id && hold.service_id == service_id);
        if deployment.traffic == Traffic::RollingBack {
            return earlier.map(|hold| Self { pool: pool.clone(), rollback: Rollback::UnderWay, ..hold });
        }
        let held = pool.held_revision()?;
        let pool = pool.clone();
        Some(match earlier {
            Some(hold) => Self { pool, held: HeldRevision { confirmed: held.confirmed, ..hold.held }, ..hold },
            None => Self { pool, service_id, deployment: deployment.id.clone(), held, rollback: Rollback::NotTried },
        })
    }

    pub fn problem(&self) -> Problem {
        let revision = self.held.revision.as_ref().unwrap_or(&self.deployment);
        let evidence = &self.held.evidence;
        let held = "It gets only trial traffic while old tasks run";
        let outlook = match &self.rollback {
            Rollback::UnderWay => "ECS is rolling the deployment back".to_owned(),
            _ if !self.may_roll_back() => {
                format!("{held}; roll the deployment back before ECS stops them, or set `rollout.rollback`")
            }
            Rollback::NotTried => format!("{held}, and is rolled back if it goes on failing"),
            Rollback::Failed { cause, .. } => format!("{held}; roll it back yourself, since berthgate cannot: {cause}"),
        };
        Problem::new(&self.pool.name, format!("the new revision {revision} is held back: {evidence}. {outlook}"))
    }

    pub async fn roll_back_if_due(&mut self, aws: &Aws, inventory_store: &InventoryStore, config: &Config) {
        if !self.may_roll_back() || matches!(self.rollback, Rollback::UnderWay) {
            return;
        }
        // At every look, since the evidence is only as good as the backends that gave it.
        let registry = match vouch::registry(&self.pool, config, &inventory_store.inventory()) {
            Ok(registry) => registry,
            Err(cause) => {
                self.rollback = Rollback::Failed { cause, at: Instant::now(), pause: AFTER_DOUBT };
                return;
            }
        };
        if !self.held.confirmed {
            return;
        }
        let pause = match &self.rollback {
            Rollback::Failed { at, pause, .. } if at.elapsed() < *pause => return,
            Rollback::Failed { pause, .. } => LONGEST_PAUSE.min(*pause * 2),
            Rollback::NotTried | Rollback::UnderWay => FIRST_PAUSE,
        };
        match rollback::request(aws, &self.service_id, &self.deployment, registry.as_deref()).await {
            Ok(()) => {
                self.rollback = Rollback::UnderWay;
                let cluster = &self.service_id.cluster;
                inventory_store
                    .refresh(|source| matches!(source, Source::Cluster(name) if short_name(name) == cluster));
            }
            Err(cause) => self.rollback = Rollback::Failed { cause, at: Instant::now(), pause },
        }
    }

    fn may_roll_back(&self) -> bool {
        self.pool.spec.rollout.as_ref().is_some_and(|rollout| rollout.rollback)
    }
}
