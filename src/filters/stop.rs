//! How a rule keeps a request from going on.

use std::sync::Arc;

use super::reply::Reply;
use crate::auth::{Guard, Verdict, Work};
use crate::http::Cause;

pub enum Stop {
    /// It gets the usual answer for this error.
    Refuse(Cause),
    Reply(Reply),
    /// Await this, and decide again with its result, on a new exchange.
    Later(Pending),
}

/// A login's check that takes time.
pub struct Pending {
    pub(super) guard: Arc<Guard>,
    pub(super) work: Work,
}

/// A verdict with the login that gave it, since a reload may change the route meanwhile.
pub struct Settled {
    pub(super) guard: Arc<Guard>,
    pub(super) verdict: Verdict,
}

impl Pending {
    pub async fn settle(self) -> Settled {
        Settled { guard: self.guard, verdict: self.work.await }
    }
}

impl From<Cause> for Stop {
    fn from(cause: Cause) -> Self {
        Self::Refuse(cause)
    }
}

impl From<Reply> for Stop {
    fn from(reply: Reply) -> Self {
        Self::Reply(reply)
    }
}
