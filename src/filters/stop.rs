//! How a rule keeps a request from going on.

use std::sync::Arc;

use super::reply::Reply;
use crate::auth::{Login, Verdict, Work};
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
    pub(super) login: Arc<Login>,
    pub(super) work: Work,
}

/// A verdict with the login that gave it, since a reload may change the route meanwhile.
pub struct Settled {
    pub(super) login: Arc<Login>,
    pub(super) verdict: Verdict,
}

impl Pending {
    pub async fn settle(self) -> Settled {
        Settled { login: self.login, verdict: self.work.await }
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
