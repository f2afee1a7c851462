//! gRPC's statuses: those that blame a backend, and those for berthgate's own errors.

use http::{HeaderMap, HeaderValue};

use crate::http::Cause;

const UNKNOWN: u16 = 2;
const DEADLINE_EXCEEDED: u16 = 4;
const PERMISSION_DENIED: u16 = 7;
const RESOURCE_EXHAUSTED: u16 = 8;
const UNIMPLEMENTED: u16 = 12;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;
const DATA_LOSS: u16 = 15;
const UNAUTHENTICATED: u16 = 16;

/// Whether a `grpc-status` is one of those that stand for a 5xx.
pub fn is_server_error(status: &[u8]) -> bool {
    let code = str::from_utf8(status).ok().and_then(|text| text.parse().ok());
    matches!(code, Some(UNKNOWN | DEADLINE_EXCEEDED | UNIMPLEMENTED | INTERNAL | UNAVAILABLE | DATA_LOSS))
}

/// They are the trailers of a response that has begun, or else go in the head of a 200 without a body.
pub fn status_fields(cause: Cause) -> HeaderMap {
    let status = match cause.status() {
        401 => UNAUTHENTICATED,
        403 => PERMISSION_DENIED,
        404 | 405 => UNIMPLEMENTED,
        408 | 504 => DEADLINE_EXCEEDED,
        413 => RESOURCE_EXHAUSTED,
        429 | 502 | 503 => UNAVAILABLE,
        _ => INTERNAL,
    };
    let mut fields = HeaderMap::new();
    fields.insert("grpc-status", status.into());
    if let Ok(message) = HeaderValue::from_str(cause.text()) {
        fields.insert("grpc-message", message);
    }
    fields
}
