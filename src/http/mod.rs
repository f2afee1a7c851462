//! HTTP's messages: heads, framing, paths and content codings. Only `fetch` does I/O.

mod cause;
mod chunked;
pub mod encoder;
pub mod fetch;
pub mod fields;
mod framing;
pub mod markup;
pub mod parse;
pub mod path;
pub mod readings;
mod request;
mod response;
mod write;

pub use cause::{Cause, Fault};
pub use framing::{Body, Framing};
pub use request::{Peer, Request, Version};
pub use response::Response;
pub use write::{RequestHead, put_field, put_framing, put_status_line, with_date};
