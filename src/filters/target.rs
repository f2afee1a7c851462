//! A request's method, host and path, in the forms that routing uses.

use std::borrow::Cow;

use super::exchange::RequestInfo;
use crate::http::{Cause, Request, path};

pub struct Located<'a> {
    pub host: String,
    pub port: Option<u16>,
    pub forwarded: Cow<'a, str>,
}

/// Gives the path too, with dot segments resolved.
pub fn read<'a>(info: &mut RequestInfo, request: &Request<'a>, decode_paths: bool) -> Result<Cow<'a, str>, Cause> {
    let method = request.method.parse().map_err(|_| Cause::Malformed("the method is not valid"))?;
    if *info.method.insert(method) == http::Method::CONNECT {
        return Err(Cause::MethodNotAllowed);
    }
    let located = locate(request, decode_paths)?;
    info.host = located.host;
    info.port = located.port;
    info.path = located.forwarded.as_ref().to_owned();
    info.authority = request.authority.to_owned();
    info.query = request.path_and_query().1.map(str::to_owned);
    Ok(located.forwarded)
}

pub fn locate<'a>(request: &Request<'a>, decode_paths: bool) -> Result<Located<'a>, Cause> {
    let (host, port) = request.host()?;
    if !request.target.starts_with('/') {
        return Err(Cause::Malformed("the target is not a path"));
    }
    const HIDDEN: Cause = Cause::Malformed("the path hides a dot segment");
    let sent = request.path_and_query().0;
    let mut forwarded = path::forwarded(sent).or(Err(HIDDEN))?;
    if decode_paths && !path::is_decodable(sent) {
        return Err(Cause::Malformed("the path holds a broken escape or %00"));
    }
    if decode_paths && forwarded != sent {
        // Which segment `..` removes depends on when the escape is decoded.
        if path::has_parent_segment(sent) && (sent.contains("%2F") || sent.contains("%2f")) {
            return Err(HIDDEN);
        }
        // nginx merges slashes first, so that `/a//..` is the root.
        forwarded = path::forwarded(&path::merged(sent)).or(Err(HIDDEN))?.into_owned().into();
    }
    Ok(Located { host, port, forwarded })
}
