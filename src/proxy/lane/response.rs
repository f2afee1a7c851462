//! A backend's response head, into the head for the client.

use std::mem::MaybeUninit;
use std::time::Duration;

use httparse::{Header, ParserConfig, Status};

use super::IDLE_TIME;
use super::pump::Pump;
use crate::filters::{Cause, Exchange, Keep, has_token};
use crate::http::chunked::Chunks;
use crate::http::framing::{self, Framing, put_header};
use crate::net::buffer::Buffer;

const MAX_FIELDS: usize = 256;

pub struct Response {
    pub status: u16,
    pub pump: Pump,
    /// How long the backend's connection may be kept after it.
    pub keep_server: Option<Duration>,
}

impl Response {
    /// Takes one head out of `input`. `None` while it is incomplete.
    pub fn read(
        input: &mut Buffer,
        exchange: &mut Exchange,
        upgrade: bool,
        keep_client: bool,
    ) -> Result<Option<Self>, Cause> {
        let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let mut parser = ParserConfig::default();
        parser.allow_spaces_after_header_name_in_responses(true);
        let length = match parser.parse_response_with_uninit_headers(&mut parsed, input.bytes(), &mut fields) {
            Ok(Status::Complete(length)) => length,
            Ok(Status::Partial) if !input.is_full() => return Ok(None),
            _ => return Err(Cause::BadResponse),
        };
        let status =
            parsed.code.filter(|status| *status >= 100 && (*status != 101 || upgrade)).ok_or(Cause::BadResponse)?;
        let facts = Facts::of(parsed.headers).ok_or(Cause::BadResponse)?;
        let body = match facts.length {
            _ if status == 101 => Framing::UntilClose,
            _ if matches!(status, ..200 | 204 | 304) || exchange.method() == http::Method::HEAD => Framing::DONE,
            _ if facts.chunked => Framing::Chunked(Chunks::default()),
            Some(length) => Framing::Length(length),
            None => Framing::UntilClose,
        };

        let mut head = Vec::with_capacity(input.bytes().len().min(length + (4 << 10)) + 128);
        framing::put_status(&mut head, status, parsed.reason.unwrap_or_default());
        let connection = &facts.connection[..];
        // A client that believed these of a 1xx or 204 would take the next response for its body.
        let framed = !matches!(status, ..200 | 204);
        for header in parsed.headers.iter().filter(|header| {
            let is = |name: &str| header.name.eq_ignore_ascii_case(name);
            !is("content-length") && (framed || !is("transfer-encoding"))
        }) {
            match exchange.response_header(header.name, header.value, connection) {
                Keep::Yes => put_header(&mut head, header.name, header.value),
                Keep::As(value) => put_header(&mut head, header.name, value.as_bytes()),
                Keep::No => {}
            }
        }
        if let Some(length) = facts.length.filter(|_| !facts.chunked && framed) {
            put_header(&mut head, "Content-Length", itoa::Buffer::new().format(length).as_bytes());
        }
        let chunk = body == Framing::UntilClose && status != 101;
        if status == 101 || status >= 200 {
            exchange.respond(status, |name, value| put_header(&mut head, name, value));
            if !facts.dated {
                framing::put_date(&mut head);
            }
            if chunk {
                put_header(&mut head, "Transfer-Encoding", b"chunked");
            }
            if status == 101 {
                head.extend_from_slice(b"Connection: Upgrade\r\nUpgrade: websocket\r\n");
            } else if !keep_client {
                put_header(&mut head, "Connection", b"close");
            }
        }
        head.extend_from_slice(b"\r\n");

        let says = |token| connection.iter().any(|list| has_token(list, token));
        let persistent = !says("close") && (parsed.version == Some(1) || says("keep-alive"));
        let reusable = persistent && body != Framing::UntilClose && !(facts.chunked && facts.length.is_some());
        let keep_server = Some(facts.idle_time).filter(|time| reusable && !time.is_zero());
        input.consume(length);
        Ok(Some(Self { status, pump: if chunk { Pump::chunking(head) } else { Pump::new(head, body) }, keep_server }))
    }
}

/// What the headers say about the message and its connection.
struct Facts<'a> {
    length: Option<u64>,
    chunked: bool,
    dated: bool,
    connection: Vec<&'a [u8]>,
    idle_time: Duration,
}

impl<'a> Facts<'a> {
    /// `None` if the framing is ambiguous.
    fn of(headers: &[Header<'a>]) -> Option<Self> {
        let mut facts =
            Self { length: None, chunked: false, dated: false, connection: Vec::new(), idle_time: IDLE_TIME };
        for header in headers {
            let is = |name: &str| header.name.eq_ignore_ascii_case(name);
            if is("content-length") {
                facts.length =
                    Some(framing::length(header).filter(|length| facts.length.is_none_or(|known| known == *length))?);
            } else if is("transfer-encoding") {
                facts.chunked = (!facts.chunked && header.value.eq_ignore_ascii_case(b"chunked")).then_some(true)?;
            } else if is("connection") {
                facts.connection.push(header.value);
            } else if is("keep-alive") {
                facts.idle_time = announced_idle_time(header.value).map_or(IDLE_TIME, |time| time.min(IDLE_TIME));
            } else {
                facts.dated |= is("date");
            }
        }
        Some(facts)
    }
}

/// Node.js and Apache close after 5 s and say so. Going first avoids sending a request into that close;
/// the margin covers the second between two sweeps.
fn announced_idle_time(keep_alive: &[u8]) -> Option<Duration> {
    let mut parameters = str::from_utf8(keep_alive).ok()?.split(',');
    let seconds = parameters.find_map(|parameter| parameter.trim().strip_prefix("timeout="))?.parse().ok()?;
    Some(Duration::from_secs(seconds).saturating_sub(Duration::from_millis(1500)))
}
