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
    let search = |without_tags| {
        let found = lookalikes.find(route, host, path, without_tags, |spec| conditions::judge(spec, request));
        found.or(Err(Cause::Malformed("the path can be read in too many ways")))
    };
    // Where a tagged route took the request, no overlay holds it.
    let is_met = |route: &Route| conditions::unmet(route.spec(), request).is_none();
    let is_overlaid = !route.is_tagged() && table.is_overlaid(host, &table.matching_path(path), is_met);
    let mut found = search(is_overlaid)?;
    // A tagged route ends a search, and must not hide an overlay that this request only resembles.
    if table.has_overlays && !is_overlaid {
        for other in search(true)? {
            if other.spec().overlay && !found.iter().any(|known| Arc::ptr_eq(known, other)) {
                found.push(other);
            }
        }
    }
    Ok(found.into_iter().cloned().collect())
}
