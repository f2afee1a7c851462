//! What a request brings to the choice of a backend, and what it gets.

use super::lease::Lease;
use super::queue::Busy;

#[derive(Default, Clone, Copy)]
pub struct Affinity<'a> {
    /// The value of its sticky cookie.
    pub cookie: Option<&'a [u8]>,
    pub hash_key: Option<&'a [u8]>,
    /// It has the `test_header` of a rollout.
    pub is_test: bool,
}

pub enum Choice {
    Taken(Lease),
    /// The backends that should get it all have `max_requests`.
    Full(Busy),
    None,
}
