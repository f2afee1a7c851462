//! The other routes whose guards a request must pass, since a backend may read it as meant for them.

use std::sync::Arc;

use super::conditions;
use crate::http::{Cause, Request};
use crate::router::{Route, Table};

/// `route` is the one that took the request, and `path` is as it would be forwarded.
pub fn find<'a>(
    table: &'a Table,
    route: &'a Route,
    host: &'a str,
    path: &str,
    request: &Request<'_>,
) -> Result<Vec<Arc<Route>>, Cause> {
    let Some(lookalikes) = &table.lookalikes else { return Ok(Vec::new()) };
    if route.spec().literal_path {
        return Ok(Vec::new());
    }
    match lookalikes.find(route, host, path, |spec| conditions::judge(spec, request)) {
        Ok(found) => Ok(found.into_iter().cloned().collect()),
        Err(_) => Err(Cause::Malformed("the path can be read in too many ways")),
    }
}
