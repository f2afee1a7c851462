//! `strip_prefix` and `rewrite`.

use super::exchange::Exchange;
use super::placeholders::render;
use crate::config::{self, Piece};
use crate::http::{Cause, path};

/// The path and query for the backend, if the route changes them.
pub fn target(exchange: &Exchange, rules: &config::Route) -> Result<Option<String>, Cause> {
    let prefix = rules.path_exact.as_deref().or(rules.path.as_deref()).unwrap_or("/");
    let rest = || path::behind(&exchange.request.path, prefix);
    let mut target = match &rules.rewrite {
        None if !rules.strip_prefix => return Ok(None),
        None => rest().to_owned(),
        Some(whole) if rules.path_exact.is_some() || rules.path_regex.is_some() || whole.0.contains(&Piece::Path) => {
            render(exchange, whole)
        }
        Some(start) => {
            let start = render(exchange, start);
            let (start, query) = start.split_at(start.find('?').unwrap_or(start.len()));
            let rest = rest();
            format!("{}{rest}{query}", if rest.is_empty() { start } else { start.trim_end_matches('/') })
        }
    };
    if !target.starts_with('/') {
        target.insert(0, '/');
    }
    let new_path = target.split('?').next().unwrap_or_default();
    if path::forwarded(new_path).as_deref() != Ok(new_path) || target.contains('#') {
        return Err(Cause::Malformed("the rewritten path holds a dot segment or a fragment"));
    }
    if let Some(query) = &exchange.request.query
        && !target.contains('?')
    {
        target = format!("{target}?{query}");
    }
    Ok(Some(target))
}
