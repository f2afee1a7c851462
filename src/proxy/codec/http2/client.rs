//! One stream of an HTTP/2 client.

use std::task::Context;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, header};

use super::io::{End, Http2Io, announced_body, fields};
use crate::http::{self as message, Body, Cause, Request, Response, Version};
use crate::proxy::codec::traits::{Client, HeadWriter, Presence};

pub struct Http2Client {
    io: Http2Io,
    respond: SendResponse<Bytes>,
    method: http::Method,
}

pub struct Head {
    status: u16,
    fields: HeaderMap,
}

/// Shows `take` a stream's head. The h2 crate has checked all of it but what is checked here.
pub fn with_request<T>(head: &Parts, body: &RecvStream, take: impl FnOnce(&Request<'_>) -> T) -> Result<T, Cause> {
    let mut lengths = head.headers.get_all(header::CONTENT_LENGTH).iter();
    let length = match (lengths.next(), lengths.next()) {
        (None, _) => None,
        (Some(length), None) => Some(message::fields::length(length.as_bytes()).ok_or(Cause::AMBIGUOUS_FRAMING)?),
        (Some(_), Some(_)) => return Err(Cause::AMBIGUOUS_FRAMING),
    };
    let request = Request {
        version: Version::Http2,
        method: head.method.as_str(),
        target: head.uri.path_and_query().map_or("", |target| target.as_str()),
        authority: authority(head)?,
        headers: &fields(&head.headers),
        body: announced_body(&head.headers, length, body.is_end_stream()),
        upgrade: false,
    };
    Ok(take(&request))
}

fn authority(head: &Parts) -> Result<&str, Cause> {
    let mut hosts = head.headers.get_all(header::HOST).iter();
    let host = hosts.next().map(|host| host.to_str().or(Err(Cause::Malformed("the host is not valid")))).transpose()?;
    match (head.uri.authority(), host) {
        _ if hosts.next().is_some() => Err(Cause::Malformed("there are two Host headers")),
        (Some(authority), Some(host)) if authority != host => Err(Cause::Malformed("Host differs from :authority")),
        (Some(authority), _) => Ok(authority.as_str()),
        (None, host) => host.ok_or(Cause::Malformed("the Host header is missing")),
    }
}

impl Http2Client {
    pub fn new(method: http::Method, body: RecvStream, respond: SendResponse<Bytes>) -> Self {
        let mut io = Http2Io::default();
        io.incoming = Some(body);
        Self { io, respond, method }
    }
}

impl Client for Http2Client {
    type Io = Http2Io;
    type Head = Head;

    fn io(&mut self) -> &mut Http2Io {
        &mut self.io
    }

    fn start_head(&mut self, status: u16, _: &str) -> Head {
        Head { status, fields: HeaderMap::with_capacity(12) }
    }

    fn send_head(&mut self, Head { status, mut fields }: Head, body: Body) -> Result<(), Cause> {
        if let Body::Length(length) = body {
            fields.insert(header::CONTENT_LENGTH, length.into());
        }
        let mut head = http::Response::new(());
        *head.status_mut() = http::StatusCode::from_u16(status).or(Err(Cause::BadResponse))?;
        *head.headers_mut() = fields;
        if status < 200 {
            return self.respond.send_informational(head).or(Err(Cause::ClientClosed));
        }
        let ends = body.is_empty() || !Response::has_body(status, &self.method);
        self.io.outgoing = Some(self.respond.send_response(head, ends).or(Err(Cause::ClientClosed))?);
        if ends {
            self.io.end = End::Sent;
        }
        Ok(())
    }

    fn presence(&mut self, cx: &mut Context<'_>) -> Presence {
        let reset = match &mut self.io.outgoing {
            Some(outgoing) => outgoing.poll_reset(cx),
            None => self.respond.poll_reset(cx),
        };
        if reset.is_ready() { Presence::Gone } else { Presence::Present }
    }

    fn break_off(&mut self) {
        self.respond.send_reset(Reason::INTERNAL_ERROR);
    }
}

impl HeadWriter for Head {
    /// Each parser before this one accepts only what the http crate does.
    fn add(&mut self, name: &str, value: &[u8]) {
        if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name.as_bytes()), HeaderValue::from_bytes(value)) {
            _ = self.fields.try_append(name, value);
        }
    }
}
