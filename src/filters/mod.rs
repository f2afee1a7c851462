//! Every decision about a request, without I/O. Both drivers ask the same code, so they cannot drift apart.

mod attempts;
mod decide;
mod demand;
mod encoding;
mod exchange;
mod headers;
mod login;
mod origin;
mod pinned;
mod previews;
mod reply;
mod shared;
mod template;

pub use crate::http::Cause;
pub use crate::http::{Body, Peer, Request};
pub use attempts::{Delivery, Failure, Next};
pub use decide::{locate, unmet};
pub use encoding::Encoding;
pub use exchange::Exchange;
pub use headers::{Keep, has_token};
pub use login::{Decision, Pending, Settled};
pub use reply::Reply;
pub use shared::{Phase, SharedState};
