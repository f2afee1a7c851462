//! An HTTP/1 client's connection, for the length of one request.

use std::task::Context;

use super::io::{Http1Io, Outgoing};
use crate::http::parse::ConnectionFlags;
use crate::http::{Body, Cause, Framing, Response, put_field, put_framing, put_status_line};
use crate::net::BufferedConn;
use crate::proxy::codec::traits::{Client, HeadWriter, Presence};

pub struct Http1Client {
    io: Http1Io,
    flags: ConnectionFlags,
    method: http::Method,
}

pub struct Head {
    status: u16,
    text: Vec<u8>,
    names_upgrade: bool,
}

impl Http1Client {
    /// `body` is the framing of the request whose head has just been taken from `conn`.
    pub fn new(conn: BufferedConn, flags: ConnectionFlags, method: http::Method, body: Framing) -> Self {
        Self { io: Http1Io::new(conn, body), flags, method }
    }

    /// Whether another request may follow.
    pub fn is_reusable(&self) -> bool {
        self.flags.keep_alive
    }

    pub fn has_read_request(&self) -> bool {
        self.io.incoming.is_done()
    }

    pub fn into_conn(self) -> BufferedConn {
        self.io.conn
    }
}

impl Client for Http1Client {
    type Io = Http1Io;
    type Head = Head;

    fn io(&mut self) -> &mut Http1Io {
        &mut self.io
    }

    fn start_head(&mut self, status: u16, reason: &str) -> Head {
        let mut text = std::mem::take(&mut self.io.output);
        // Room for a small body too.
        text.reserve(2048);
        put_status_line(&mut text, status, reason);
        Head { status, text, names_upgrade: false }
    }

    fn send_head(&mut self, head: Head, body: Body) -> Result<(), Cause> {
        let Head { status, mut text, names_upgrade } = head;
        if names_upgrade {
            put_field(&mut text, "Connection", b"Upgrade");
        }
        if status == 101 {
            self.flags.keep_alive = false;
            self.io.become_tunnel();
        } else if status >= 200 {
            let (announced, outgoing) = match (body, Response::has_body(status, &self.method)) {
                (Body::Length(_), false) => (body, Outgoing::Length(0)),
                (_, false) => (Body::None, Outgoing::Length(0)),
                (Body::None, true) => (Body::Length(0), Outgoing::Length(0)),
                (Body::Streamed, true) if self.flags.http10 => (Body::None, Outgoing::UntilClose),
                (_, true) => (body, Outgoing::of(body)),
            };
            put_framing(&mut text, announced);
            self.io.outgoing = outgoing;
            // The rest of the request may never be read, and then nothing could follow it.
            self.flags.keep_alive &= self.has_read_request() && outgoing != Outgoing::UntilClose;
            if !self.flags.keep_alive {
                put_field(&mut text, "Connection", b"close");
            } else if self.flags.http10 {
                put_field(&mut text, "Connection", b"keep-alive");
            }
        }
        text.extend_from_slice(b"\r\n");
        self.io.output = text;
        Ok(())
    }

    fn presence(&mut self, cx: &mut Context<'_>) -> Presence {
        // While a body is coming, reading it is what shows a close.
        if self.has_read_request() && self.io.conn.is_broken(cx) {
            Presence::Gone
        } else if self.io.conn.ended {
            Presence::HalfClosed
        } else {
            Presence::Present
        }
    }

    fn has_stopped_sending(&mut self, cx: &mut Context<'_>) -> bool {
        self.io.conn.ended || self.io.conn.has_peer_closed(cx)
    }

    /// Only a body that has arrived whole is dropped. The connection is not worth reading any other.
    fn discard_request_body(&mut self) {
        let mut body = self.io.incoming;
        if let Some(count) = body.skip(self.io.conn.input.bytes())
            && body.is_done()
        {
            self.io.conn.input.consume(count);
            self.io.incoming = body;
        }
    }

    fn close_after_response(&mut self) {
        self.flags.keep_alive = false;
    }

    fn break_off(&mut self) {
        self.flags.keep_alive = false;
    }
}

impl HeadWriter for Head {
    fn add(&mut self, name: &str, value: &[u8]) {
        put_field(&mut self.text, name, value);
    }

    fn add_upgrade(&mut self, protocols: &[u8]) {
        self.names_upgrade = true;
        self.add("Upgrade", protocols);
    }
}
