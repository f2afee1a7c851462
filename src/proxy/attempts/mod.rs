//! Which backend a request tries next, and whether it tries again. Both drivers ask this.

mod failover;
mod history;
mod next;
mod on_demand;
mod pinned;
mod queueing;
mod retry;

pub use history::{Attempts, Next};
pub use next::next;
pub use retry::{Verdict, finish, retries_status};
