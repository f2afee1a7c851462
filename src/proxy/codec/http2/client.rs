//! One stream of an HTTP/2 client.

use std::task::Context;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use httparse::Header;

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
    let headers = fields(&head.headers);
    let length = match only_value(&headers, "content-length", Cause::AMBIGUOUS_FRAMING)? {
        Some(value) => Some(message::fields::length(value).ok_or(Cause::AMBIGUOUS_FRAMING)?),
        None => None,
    };
    let request = Request {
        version: Version::Http2,
        method: head.method.as_str(),
        target: head.uri.path_and_query().map_or("", |target| target.as_str()),
        authority: authority(head, &headers)?,
        headers: &headers,
        body: announced_body(&headers, length, body.is_end_stream()),
        upgrade: false,
    };
    Ok(take(&request))
}

fn authority<'a>(head: &'a Parts, headers: &[Header<'a>]) -> Result<&'a str, Cause> {
    let host = only_value(headers, "host", Cause::Malformed("there are two Host headers"))?;
    let host = host.map(str::from_utf8).transpose().or(Err(Cause::Malformed("the host is not valid")))?;
    match (head.uri.authority(), host) {
        (Some(authority), Some(host)) if authority != host => Err(Cause::Malformed("Host differs from :authority")),
        (Some(authority), _) => Ok(authority.as_str()),
        (None, host) => host.ok_or(Cause::Malformed("the Host header is missing")),
    }
}

/// The value of a field that may come only once.
fn only_value<'a>(headers: &[Header<'a>], name: &str, if_repeated: Cause) -> Result<Option<&'a [u8]>, Cause> {
    let mut values = headers.iter().filter(|header| header.name == name).map(|header| header.value);
    let first = values.next();
    if values.next().is_some() { Err(if_repeated) } else { Ok(first) }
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
