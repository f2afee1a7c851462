//! A backend's head.

use std::mem::MaybeUninit;
use std::time::Duration;

use httparse::{ParserConfig, Status};

use crate::http::cause::Cause;
use crate::http::fields::{self, has_token};
use crate::http::framing::{Body, Framing};
use crate::http::response::Response;
use crate::net::buffer::Buffer;

const MAX_HEAD: usize = (1 << 20) - 1;
const MAX_FIELDS: usize = 256;

pub struct ParsedResponse<'a> {
    pub response: Response<'a>,
    /// Of what follows the head.
    pub framing: Framing,
    /// The connection may carry another request after it.
    pub keep_alive: bool,
    /// The backend's `Keep-Alive: timeout`.
    pub idle_timeout: Option<Duration>,
}

/// Takes the head at the start of `input`, and shows it to `take`. `None` while it is incomplete.
pub fn response<T>(
    input: &mut Buffer,
    method: &http::Method,
    take: impl FnOnce(ParsedResponse<'_>) -> T,
) -> Result<Option<T>, Cause> {
    let mut take = Some(take);
    let mut parsed = parse(input.bytes(), method, &mut take);
    // Folded lines are rare, so they are looked for only in a head that does not parse.
    let unfolded = if parsed.is_err() { unfold(input.bytes()) } else { None };
    if let Some((head, length)) = unfolded {
        parsed = parse(&head, method, &mut take).map(|whole| whole.map(|(taken, _)| (taken, length)));
    }
    match parsed? {
        Some((taken, length)) => {
            input.consume(length);
            Ok(Some(taken))
        }
        None if input.is_full() && !input.grow(MAX_HEAD) => Err(Cause::BadResponse),
        None => Ok(None),
    }
}

/// Gives what `take` made of the head, and the head's length.
fn parse<T>(
    bytes: &[u8],
    method: &http::Method,
    take: &mut Option<impl FnOnce(ParsedResponse<'_>) -> T>,
) -> Result<Option<(T, usize)>, Cause> {
    let mut fields = [const { MaybeUninit::uninit() }; MAX_FIELDS];
    let mut parsed = httparse::Response::new(&mut []);
    let mut parser = ParserConfig::default();
    parser.allow_spaces_after_header_name_in_responses(true);
    let length = match parser.parse_response_with_uninit_headers(&mut parsed, bytes, &mut fields) {
        Ok(Status::Complete(length)) => length,
        Ok(Status::Partial) => return Ok(None),
        Err(_) => return Err(Cause::BadResponse),
    };
    let head = interpret(&parsed, method)?;
    Ok(take.take().map(|take| (take(head), length)))
}

/// The head at the start of `bytes`, as far as it has come, with each folded line joined to the one before by a
/// space, and how many bytes that was. `None` if no line is folded.
fn unfold(bytes: &[u8]) -> Option<(Vec<u8>, usize)> {
    let mut head = Vec::new();
    let mut length = 0;
    let mut folded = false;
    for (number, line) in bytes.split_inclusive(|byte| *byte == b'\n').enumerate() {
        length += line.len();
        // The status line cannot be continued.
        if number > 1 && matches!(line[0], b' ' | b'\t') {
            folded = true;
            head.pop();
            head.pop_if(|byte| *byte == b'\r');
            while head.pop_if(|byte| matches!(byte, b' ' | b'\t')).is_some() {}
            head.push(b' ');
            head.extend(line.iter().skip_while(|byte| matches!(byte, b' ' | b'\t')));
            continue;
        }
        head.extend_from_slice(line);
        if matches!(line, b"\r\n" | b"\n") {
            break;
        }
    }
    folded.then_some((head, length))
}

fn interpret<'a>(parsed: &'a httparse::Response<'a, 'a>, method: &http::Method) -> Result<ParsedResponse<'a>, Cause> {
    let status = parsed.code.filter(|status| *status >= 100).ok_or(Cause::BadResponse)?;
    let length = Response::declared_length(parsed.headers)?;
    let mut chunked = false;
    let mut says_close = false;
    let mut says_keep_alive = false;
    let mut idle_timeout = None;
    for header in parsed.headers.iter() {
        let is = |name: &str| header.name.eq_ignore_ascii_case(name);
        if is("transfer-encoding") {
            if chunked || length.is_some() || !header.value.eq_ignore_ascii_case(b"chunked") {
                return Err(Cause::BadResponse);
            }
            chunked = true;
        } else if is("connection") {
            says_close |= has_token(header.value, "close");
            says_keep_alive |= has_token(header.value, "keep-alive");
        } else if is("keep-alive") {
            idle_timeout = announced_timeout(header.value);
        }
    }
    let body = match length {
        // A client that believed the framing of a 1xx or 204 would take the next response for its body.
        _ if matches!(status, ..200 | 204) => Body::None,
        Some(length) => Body::Length(length),
        None => Body::Streamed,
    };
    let framing = match body {
        _ if status == 101 => Framing::UntilClose,
        _ if !Response::has_body(status, method) => Framing::DONE,
        Body::Streamed if !chunked => Framing::UntilClose,
        _ => Framing::of(body),
    };
    let keep_alive = !says_close && (says_keep_alive || parsed.version == Some(1)) && framing != Framing::UntilClose;
    let response = Response { status, reason: parsed.reason.unwrap_or_default(), headers: parsed.headers, body };
    Ok(ParsedResponse { response, framing, keep_alive, idle_timeout })
}

fn announced_timeout(keep_alive: &[u8]) -> Option<Duration> {
    let seconds = fields::items(keep_alive).find_map(|parameter| parameter.strip_prefix(b"timeout="))?;
    fields::length(seconds).map(Duration::from_secs)
}
