//! `strip_prefix` and `rewrite`.

use super::exchange::Exchange;
use super::placeholders::render_url;
use crate::config::{self, Input, Piece, Template};
use crate::http::{Cause, path};

/// The path and query for the backend, if the route changes them.
pub fn target(exchange: &Exchange, rules: &config::Route) -> Result<Option<String>, Cause> {
    let prefix = rules.path_exact.as_deref().or(rules.path.as_deref()).unwrap_or("/");
    let rest = || path::behind(exchange.path_to_rewrite(), prefix);
    let mut target = match &rules.rewrite {
        None if !rules.strip_prefix => return Ok(None),
        None => rest().to_owned(),
        Some(whole) if rules.path_exact.is_some() || rules.path_regex.is_some() || names_path(whole) => {
            render_url(exchange, whole)
        }
        Some(start) => {
            let start = render_url(exchange, start);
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
    if rules.rewrite.as_ref().is_some_and(drops_query) {
        target.pop();
    } else if let Some(query) = &exchange.request.query
        && !target.contains('?')
    {
        target = format!("{target}?{query}");
    }
    Ok(Some(target))
}

/// As in nginx, a final `?` asks for that.
fn drops_query(template: &Template) -> bool {
    matches!(template.0.last(), Some(Piece::Text(text)) if text.ends_with('?'))
}

fn names_path(template: &Template) -> bool {
    template.0.iter().any(|piece| matches!(piece, Piece::Path | Piece::Input(Input::RequestUri)))
}
