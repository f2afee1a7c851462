//! A request's method, host and path, in the forms that routing uses.

use super::exchange::RequestInfo;
use crate::http::{Cause, Request, path};

pub struct Located {
    pub host: String,
    pub port: Option<u16>,
    pub forwarded: String,
}

pub fn read(info: &mut RequestInfo, request: &Request<'_>) -> Result<(), Cause> {
    let method = request.method.parse().map_err(|_| Cause::Malformed("the method is not valid"))?;
    if *info.method.insert(method) == http::Method::CONNECT {
        return Err(Cause::MethodNotAllowed);
    }
    let located = locate(request)?;
    info.host = located.host;
    info.port = located.port;
    info.path = located.forwarded;
    info.authority = request.authority.to_owned();
    info.query = request.path_and_query().1.map(str::to_owned);
    Ok(())
}

pub fn locate(request: &Request<'_>) -> Result<Located, Cause> {
    let (host, port) = request.host()?;
    if !request.target.starts_with('/') {
        return Err(Cause::Malformed("the target is not a path"));
    }
    let forwarded =
        path::forwarded(request.path_and_query().0).map_err(|_| Cause::Malformed("the path hides a dot segment"))?;
    Ok(Located { host, port, forwarded: forwarded.into_owned() })
}
