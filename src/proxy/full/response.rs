//! The response on its way out. This is a module, not a hook, because only a module runs after Pingora
//! has chosen the framing, and sees every way in which a body can end.

use std::any::Any;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, header};
use pingora_core::Result;
use pingora_core::modules::http::{HttpModule, HttpModuleBuilder, Module};
use pingora_http::ResponseHeader;

use super::call::{CURRENT, Call, Shared, Version};
use super::compress::Encoder;
use super::hooks::stop;
use crate::filters::{Cause, Exchange, Keep, has_token};

pub struct Builder;

impl HttpModuleBuilder for Builder {
    fn init(&self) -> Module {
        Box::new(Outgoing { call: CURRENT.get(), encoder: None })
    }
}

struct Outgoing {
    call: Shared,
    /// In a lock only because modules must be `Sync`.
    encoder: Option<parking_lot::Mutex<Encoder>>,
}

#[async_trait]
impl HttpModule for Outgoing {
    async fn response_header_filter(&mut self, head: &mut ResponseHeader, end: bool) -> Result<()> {
        let call = &mut *self.call.lock();
        call.moves += 1;
        let mut codings = head.headers.get_all(header::TRANSFER_ENCODING).iter();
        let plain = codings.next().is_none_or(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
            && codings.next().is_none();
        if !plain || head.status == 101 {
            call.failure = Some(Cause::BadResponse);
            return Err(stop());
        }
        filter(head, &mut call.exchange)?;
        head.set_version(http::Version::HTTP_11);
        if !head.status.is_informational() {
            self.encoder = finish(head, call, end)?.map(Into::into);
        }
        Ok(())
    }

    fn response_body_filter(&mut self, body: &mut Option<Bytes>, end: bool) -> Result<()> {
        if let Some(encoder) = &mut self.encoder {
            *body = encoder.get_mut().encode(body.as_deref().unwrap_or_default(), end).map_err(|_| stop())?;
            self.encoder.take_if(|_| end);
        }
        let call = &mut *self.call.lock();
        call.exchange.bytes += body.as_ref().map_or(0, |body| body.len() as u64);
        (call.ended, call.moves) = (end, call.moves + 1);
        Ok(())
    }

    fn response_trailer_filter(&mut self, _: &mut Option<Box<HeaderMap>>) -> Result<Option<Bytes>> {
        self.response_done_filter()
    }

    fn response_done_filter(&mut self) -> Result<Option<Bytes>> {
        let mut rest = None;
        self.response_body_filter(&mut rest, true).map(|()| rest)
    }

    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }
}

fn filter(head: &mut ResponseHeader, exchange: &mut Exchange) -> Result<()> {
    let connection: Vec<_> = head.headers.get_all(header::CONNECTION).iter().map(|value| value.as_bytes()).collect();
    let changes = head.headers.iter().filter_map(|(name, value)| {
        match exchange.response_header(name.as_str(), value.as_bytes(), &connection) {
            Keep::Yes => None,
            // Pingora replaces it in every final response.
            Keep::No if name == header::CONNECTION && !head.status.is_informational() => None,
            Keep::No => Some((name.clone(), None)),
            Keep::As(value) => Some((name.clone(), Some(value))),
        }
    });
    for (name, value) in changes.collect::<Vec<_>>() {
        match value {
            Some(value) => head.insert_header(name, value)?,
            None => _ = head.remove_header(&name),
        }
    }
    if matches!(head.status.as_u16(), ..200 | 204) {
        head.remove_header(&header::CONTENT_LENGTH);
        head.remove_header(&header::TRANSFER_ENCODING);
    }
    Ok(())
}

/// Completes a final head, and starts its compression if it gets any.
fn finish(head: &mut ResponseHeader, call: &mut Call, end: bool) -> Result<Option<Encoder>> {
    let (status, exchange) = (head.status.as_u16(), &mut call.exchange);
    let mut added = Ok(true);
    exchange.respond(status, |name, value| {
        if added.is_ok() {
            added = head.append_header(name.to_owned(), value);
        }
    });
    added?;
    call.ended = end;
    call.attempt.iter_mut().for_each(|attempt| attempt.socket = None);

    let compressible = exchange.is_compressible(status, &head.headers);
    if compressible
        && !head.headers.get_all(header::VARY).iter().any(|vary| has_token(vary.as_bytes(), "accept-encoding"))
    {
        head.append_header(header::VARY, "Accept-Encoding")?;
    }
    let encoding = exchange.encoding.filter(|_| compressible && !end && exchange.method() != http::Method::HEAD);
    if let Some(encoding) = encoding {
        head.insert_header(header::CONTENT_ENCODING, encoding.as_str())?;
        head.insert_header(header::TRANSFER_ENCODING, "chunked")?;
        head.remove_header(&header::ACCEPT_RANGES);
        // A strong tag promises the same bytes.
        if let Some(tag) = head.headers.get(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/")) {
            head.insert_header(header::ETAG, [b"W/", tag.as_bytes()].concat())?;
        }
    }
    if head.headers.contains_key(header::TRANSFER_ENCODING) {
        head.remove_header(&header::CONTENT_LENGTH);
        if call.client != Version::Http11 {
            head.remove_header(&header::TRANSFER_ENCODING);
        }
    }
    encoding.map(Encoder::new).transpose().map_err(|_| stop())
}
