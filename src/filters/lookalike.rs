//! The route of a path as a lenient backend reads it. `/ADMIN`, `/admin;x` and `/admin%2Fx` may all be `/admin` there.

use super::conditions::unmet;
use crate::config;
use crate::http::{Request, path};
use crate::router::{Route, Table};

/// The rules of that route, if it is more exact than the `route` which took the request.
pub fn find<'a>(
    table: &'a Table,
    route: &Route,
    host: &str,
    path: &str,
    request: &Request<'_>,
) -> Option<&'a config::Route> {
    if !table.restricts_paths {
        return None;
    }
    let other = table.find_lenient(host, &path::lenient(path), |route| unmet(route.spec(), request).is_none())?;
    // Regexes are tried in the file's order, so one that was found first is the more exact.
    let is_earlier_regex = other.spec().path_regex.is_some() && other.exactness(host) == route.exactness(host);
    (is_earlier_regex || other.exactness(host) > route.exactness(host)).then(|| other.spec())
}
