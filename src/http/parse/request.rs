//! A client's head.

use std::mem::MaybeUninit;

use httparse::{Header, Status};

use crate::http::cause::Cause;
use crate::http::fields::{self, has_token};
use crate::http::framing::Body;
use crate::http::request::{Request, Version};
use crate::net::buffer::Buffer;

const MAX_HEAD: usize = 64 << 10;
const MAX_FIELDS: usize = 200;

pub struct ParsedRequest<'a> {
    pub request: Request<'a>,
    pub flags: ConnectionFlags,
    /// Of the head, in bytes.
    pub length: usize,
}

/// What a head says about its connection.
#[derive(Debug, Clone, Copy, Default)]
pub struct ConnectionFlags {
    pub http10: bool,
    pub keep_alive: bool,
}

/// Shows `take` the head at the start of `input`. `None` while that is incomplete.
pub fn request<T>(input: &Buffer, take: impl FnOnce(ParsedRequest<'_>) -> T) -> Result<Option<T>, Cause> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut parsed = httparse::Request::new(&mut []);
    match parsed.parse_with_uninit_headers(input.bytes(), &mut fields) {
        Ok(Status::Complete(length)) if length <= MAX_HEAD => Ok(Some(take(interpret(&parsed, length)?))),
        Ok(Status::Partial) if !input.is_full() => Ok(None),
        Ok(_) if parsed.path.is_none_or(|target| target.len() > MAX_HEAD) => Err(Cause::TargetTooLong),
        Ok(_) | Err(httparse::Error::TooManyHeaders) => Err(Cause::HeadTooLarge),
        Err(_) => Err(Cause::Malformed("the head is not HTTP/1")),
    }
}

fn interpret<'a>(parsed: &'a httparse::Request<'a, 'a>, length: usize) -> Result<ParsedRequest<'a>, Cause> {
    let http10 = parsed.version == Some(0);
    let mut host = None;
    let mut body = Body::None;
    let mut says_close = false;
    let mut says_keep_alive = false;
    let mut says_upgrade = false;
    for header in parsed.headers.iter() {
        let is = |name: &str| header.name.eq_ignore_ascii_case(name);
        if is("host") && host.replace(header.value).is_some() {
            return Err(Cause::Malformed("there are two Host headers"));
        } else if is("content-length") || is("transfer-encoding") {
            body = match announced_body(header, http10) {
                Some(announced) if body == Body::None => announced,
                _ => return Err(Cause::AMBIGUOUS_FRAMING),
            };
        } else if is("connection") {
            says_close |= has_token(header.value, "close");
            says_keep_alive |= has_token(header.value, "keep-alive");
            says_upgrade |= has_token(header.value, "upgrade");
        }
    }
    let host = match host {
        Some(host) => str::from_utf8(host).map_err(|_| Cause::Malformed("the host is not valid"))?,
        None if http10 => "",
        None => return Err(Cause::Malformed("the Host header is missing")),
    };
    let target = parsed.path.unwrap_or_default();
    // A fragment is the browser's own. The HTTP/2 library drops it too.
    let target = target.split_once('#').map_or(target, |(before, _)| before);
    let (authority, target) = split_absolute(target).unwrap_or((host, target));
    let request = Request {
        version: if http10 { Version::Http10 } else { Version::Http11 },
        method: parsed.method.unwrap_or_default(),
        target,
        authority,
        headers: parsed.headers,
        body,
        upgrade: says_upgrade && !http10 && body.is_empty(),
    };
    let flags = ConnectionFlags { http10, keep_alive: !says_close && (says_keep_alive || !http10) };
    Ok(ParsedRequest { request, flags, length })
}

fn announced_body(header: &Header<'_>, http10: bool) -> Option<Body> {
    if header.name.eq_ignore_ascii_case("content-length") {
        return fields::length(header.value).map(Body::Length);
    }
    (!http10 && header.value.eq_ignore_ascii_case(b"chunked")).then_some(Body::Streamed)
}

/// The host and the path of a target that is a whole URL.
fn split_absolute(target: &str) -> Option<(&str, &str)> {
    if target.starts_with('/') {
        return None;
    }
    let (scheme, rest) = target.split_once("://")?;
    let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")).then_some((authority, path))
}
