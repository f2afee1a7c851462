//! A response's head from a backend's bytes to a client's, without sockets. Only `cargo fuzz` builds this.

use super::attempts::Attempts;
use super::codec::{Client, Http1Client};
use super::download::Download;
use crate::filters::Exchange;
use crate::http::parse::{self, ConnectionFlags};
use crate::http::{Cause, Framing};
use crate::net::buffer::Buffer;
use crate::net::{BufferedConn, Stream};

pub struct Passed {
    pub status: u16,
    /// What an HTTP/1.1 client is sent.
    pub head: Vec<u8>,
    /// Of the backend's body.
    pub framing: Framing,
    pub keep_backend: bool,
}

/// Takes one head out of `input`. `None` while it is incomplete.
pub fn pass_head(input: &mut Buffer, exchange: &mut Exchange, flags: ConnectionFlags) -> Result<Option<Passed>, Cause> {
    let method = exchange.method().clone();
    let mut client = Http1Client::new(BufferedConn::new(Stream::Lent), flags, method.clone(), Framing::DONE);
    let passed = parse::response(input, &method, |parsed| {
        Download::default().pass_head(&parsed.response, &mut client, exchange, &mut Attempts::default())?;
        let head = client.io().queued().to_vec();
        Ok(Passed { status: parsed.response.status, head, framing: parsed.framing, keep_backend: parsed.keep_alive })
    });
    passed?.transpose()
}
