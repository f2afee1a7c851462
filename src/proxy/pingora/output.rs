//! The response as it leaves Pingora.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::HeaderMap;
use httparse::Header;
use pingora_http::ResponseHeader;

use crate::http::{Body, Cause, Response};
use crate::proxy::codec::{BodyError, Flow, ResponseSource, Source};

/// It wakes nobody: the driver polls it after each run of Pingora.
#[derive(Default)]
pub struct Output {
    pub parts: VecDeque<Part>,
    /// What the backend's final head announced, once that has come. Pingora is not shown the framing.
    pub announced: Option<Body>,
    pub trailers: Option<HeaderMap>,
}

pub enum Part {
    Head(Box<ResponseHeader>),
    Data(Bytes),
    End,
    Failed(Cause),
}

impl ResponseSource for Output {
    fn poll_head(
        &mut self,
        _: &mut Context<'_>,
        take: impl FnOnce(&Response<'_>) -> Result<(), Cause>,
    ) -> Poll<Result<(), Cause>> {
        let head = match self.parts.pop_front() {
            None => return Poll::Pending,
            Some(Part::Head(head)) => head,
            Some(Part::Failed(cause)) => return Poll::Ready(Err(cause)),
            Some(Part::Data(_) | Part::End) => return Poll::Ready(Err(Cause::BadResponse)),
        };
        let fields = head.case_header_iter().filter_map(|(name, value)| {
            Some(Header { name: str::from_utf8(name.as_slice()).ok()?, value: value.as_bytes() })
        });
        let response = Response {
            status: head.status.as_u16(),
            reason: head.get_reason_phrase().unwrap_or_default(),
            headers: &fields.collect::<Vec<_>>(),
            body: self.announced.unwrap_or(Body::None),
        };
        Poll::Ready(take(&response))
    }
}

impl Source for Output {
    fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        mut take: impl FnMut(&mut Context<'_>, &[u8]),
    ) -> Poll<Result<Flow, BodyError>> {
        Poll::Ready(match self.parts.pop_front() {
            None => return Poll::Pending,
            Some(Part::Data(data)) => {
                take(cx, &data);
                Ok(Flow::More)
            }
            Some(Part::End) => Ok(Flow::End { trailers: self.trailers.take() }),
            Some(Part::Failed(cause)) => Err(BodyError::Refused(cause)),
            Some(Part::Head(_)) => Err(BodyError::Malformed),
        })
    }
}
