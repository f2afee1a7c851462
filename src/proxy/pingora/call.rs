//! One request inside Pingora, as its hooks, its sockets and the driver share it.

use std::sync::Arc;

use parking_lot::Mutex;

use super::output::Output;
use crate::filters::Exchange;
use crate::http::{Body, Cause};
use crate::proxy::attempts::Attempts;
use crate::proxy::codec::BackendStream;
use crate::proxy::stall::Watchdog;
use crate::upstream::Backend;

pub type SharedCall = Arc<Mutex<Call>>;

tokio::task_local! {
    /// How a call reaches the hooks, which Pingora makes without arguments.
    pub static CURRENT: SharedCall;
}

pub struct Call {
    pub exchange: Exchange,
    pub attempts: Attempts,
    /// The end of the request's head, from behind `Host`. Pingora is not shown these fields, since it would only parse,
    /// check and copy each one.
    pub other_fields: Vec<u8>,
    /// What the request's head announces: nothing, or a length of 0.
    pub request_body: Body,
    /// The attempt that has a connection.
    pub attempt: Option<(Arc<Backend>, BackendStream)>,
    /// Why Pingora was told to stop, or its socket to the backend failed.
    pub failure: Option<Cause>,
    /// Reads from the backend.
    pub progress: u64,
    pub watchdog: Watchdog,
    pub output: Output,
}
