//! Each protocol's way of reading and writing heads and bodies. A codec decides nothing.

mod backend;
mod http1;
mod http2;
mod traits;

pub use backend::{BackendStream, Purpose};
pub use http1::Http1Client;
pub use http2::{Http2Client, with_request};
pub use traits::{BodyError, Client, Flow, HeadWriter, Presence, ResponseSource, Sink, Source};
