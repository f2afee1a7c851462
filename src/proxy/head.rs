//! An HTTP/1 request's head: parsed strictly, routed, and written anew for the backend.

use std::mem::MaybeUninit;

use httparse::{Header, Status};

use crate::filters::{Body, Cause, Decision, Exchange, Peer, Pending, Reply, Request, Settled, SharedState, has_token};
use crate::http::chunked::Chunks;
use crate::http::framing::{self, Framing, put_header};
use crate::net::buffer::Buffer;

const MAX_HEAD: usize = 64 << 10;
const MAX_FIELDS: usize = 200;

/// All that is needed of a request once its head has left the buffer.
pub struct RoutedRequest {
    pub exchange: Exchange,
    /// berthgate's own answer, if it needs no backend.
    pub reply: Option<Reply>,
    /// For the backend.
    pub head: Vec<u8>,
    pub body: Framing,
    pub manner: ConnectionFlags,
}

/// How the client speaks.
#[derive(Debug, Clone, Copy, Default)]
pub struct ConnectionFlags {
    pub http10: bool,
    pub keep_alive: bool,
    pub expects_continue: bool,
    pub upgrade: bool,
}

impl RoutedRequest {
    /// Takes one head out of `input`. `None` while it is incomplete. If a login needs time, the head stays
    /// there, to be read again with what that `settled`.
    pub fn read(
        input: &mut Buffer,
        shared: &'static SharedState,
        peer: &Peer,
        settled: Option<Settled>,
    ) -> Option<Result<Self, Pending>> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        let length = match parsed.parse_with_uninit_headers(input.bytes(), &mut fields) {
            Ok(Status::Complete(length)) if length <= MAX_HEAD => Ok(length),
            Ok(Status::Partial) if !input.is_full() => return None,
            Ok(_) if parsed.path.is_none_or(|target| target.len() > MAX_HEAD) => Err(Cause::TargetTooLong),
            Ok(_) | Err(httparse::Error::TooManyHeaders) => Err(Cause::HeadTooLarge),
            Err(_) => Err(Cause::Malformed("the head is not HTTP/1")),
        };
        let understood = length.and_then(|length| Ok((length, understand(&parsed)?)));
        let (length, (request, manner)) = match understood {
            Ok(understood) => understood,
            Err(cause) => return Some(Ok(Self::refusal(cause, shared, peer))),
        };
        let mut exchange = Exchange::new(shared, peer.ip);
        let reply = match exchange.decide(&request, peer, settled) {
            Decision::Forward => None,
            Decision::Reply(reply) => Some(reply),
            Decision::Later(pending) => return Some(Err(pending)),
        };
        let head = if reply.is_none() { rewrite(&request, &exchange, peer, length) } else { Vec::new() };
        let body = match request.body {
            Body::None => Framing::DONE,
            Body::Length(length) => Framing::Length(length),
            Body::Streamed => Framing::Chunked(Chunks::default()),
        };
        input.consume(length);
        Some(Ok(Self { exchange, reply, head, body, manner }))
    }

    /// For a head that cannot be used. Nothing after it can be trusted, so the connection ends.
    pub fn refusal(cause: Cause, shared: &'static SharedState, peer: &Peer) -> Self {
        let mut exchange = Exchange::new(shared, peer.ip);
        let reply = Some(exchange.refuse(cause));
        Self { exchange, reply, head: Vec::new(), body: Framing::UntilClose, manner: ConnectionFlags::default() }
    }
}

fn understand<'a>(parsed: &'a httparse::Request<'a, 'a>) -> Result<(Request<'a>, ConnectionFlags), Cause> {
    let http10 = parsed.version == Some(0);
    let (mut host, mut body, mut manner) = (None, Body::None, ConnectionFlags { http10, ..ConnectionFlags::default() });
    let (mut close, mut asks_upgrade, mut websocket) = (false, false, false);
    for header in parsed.headers.iter() {
        let is = |name: &str| header.name.eq_ignore_ascii_case(name);
        if is("host") && host.replace(header.value).is_some() {
            return Err(Cause::Malformed("there are two Host headers"));
        } else if is("content-length") || is("transfer-encoding") {
            body = framed(header, http10)
                .filter(|_| body == Body::None)
                .ok_or(Cause::Malformed("the body's framing is ambiguous"))?;
        } else if is("connection") {
            close |= has_token(header.value, "close");
            manner.keep_alive |= has_token(header.value, "keep-alive");
            asks_upgrade |= has_token(header.value, "upgrade");
        } else if is("upgrade") {
            websocket |= has_token(header.value, "websocket");
        } else if is("expect") {
            manner.expects_continue = !http10 && header.value.eq_ignore_ascii_case(b"100-continue");
        }
    }
    manner.keep_alive = !close && (manner.keep_alive || !http10);
    // Other upgrades are not passed on: one to h2c would open a tunnel past every rule.
    manner.upgrade = asks_upgrade
        && websocket
        && !http10
        && parsed.method == Some("GET")
        && matches!(body, Body::None | Body::Length(0));
    let host = match host {
        Some(host) => str::from_utf8(host).map_err(|_| Cause::Malformed("the host is not valid"))?,
        None if http10 => "",
        None => return Err(Cause::Malformed("the Host header is missing")),
    };
    let target = parsed.path.unwrap_or_default();
    let (authority, target) = absolute(target).unwrap_or((host, target));
    let method = parsed.method.unwrap_or_default();
    Ok((Request { method, target, authority, headers: parsed.headers, body, upgrade: manner.upgrade }, manner))
}

fn framed(header: &Header<'_>, http10: bool) -> Option<Body> {
    match header.name.eq_ignore_ascii_case("content-length") {
        true => framing::length(header).map(Body::Length),
        false => (!http10 && header.value.eq_ignore_ascii_case(b"chunked")).then_some(Body::Streamed),
    }
}

/// The host and the path of a target that is a whole URL.
fn absolute(target: &str) -> Option<(&str, &str)> {
    let (scheme, rest) = Some(target).filter(|target| !target.starts_with('/'))?.split_once("://")?;
    let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")).then_some((authority, path))
}

/// `length` is about that of the head that the client sent.
pub fn rewrite(request: &Request<'_>, exchange: &Exchange, peer: &Peer, length: usize) -> Vec<u8> {
    let mut head = Vec::with_capacity(length + 256);
    let [path, mark, query] = exchange.forward_target();
    for piece in [request.method, " ", path, mark, query, " HTTP/1.1\r\n"] {
        head.extend_from_slice(piece.as_bytes());
    }
    exchange.forward_headers(request, peer, |name, value| put_header(&mut head, name, value));
    match request.body {
        Body::None => {}
        Body::Length(length) => put_header(&mut head, "Content-Length", itoa::Buffer::new().format(length).as_bytes()),
        Body::Streamed => put_header(&mut head, "Transfer-Encoding", b"chunked"),
    }
    if request.upgrade {
        head.extend_from_slice(b"Connection: Upgrade\r\nUpgrade: websocket\r\n");
    }
    head.extend_from_slice(b"\r\n");
    head
}
