//! `rewrite_response.location`: turns addresses that name a backend into ones that the client can use.

use super::exchange::Exchange;
use super::placeholders::{render_location, render_url};
use crate::config::{Replacement, Url};

/// The new value of a `Location` header, if it changes.
pub fn rewrite(exchange: &Exchange, location: &[u8]) -> Option<String> {
    let replacements = exchange.rules()?.rewrite_response.location.as_ref()?;
    let location = str::from_utf8(location).ok()?;
    if replacements.is_empty() { restore_host(exchange, location) } else { replace(exchange, replacements, location) }
}

/// The same for `Refresh: 5; url=…`.
pub fn rewrite_refresh(exchange: &Exchange, refresh: &[u8]) -> Option<String> {
    let replacements = exchange.rules()?.rewrite_response.location.as_ref()?;
    let refresh = str::from_utf8(refresh).ok()?;
    let (delay, url) = refresh.split_at(refresh.to_ascii_lowercase().find("url=")? + "url=".len());
    Some(format!("{delay}{}", replace(exchange, replacements, url)?))
}

fn replace(exchange: &Exchange, replacements: &[Replacement], url: &str) -> Option<String> {
    for Replacement { from, to } in replacements {
        let Some(rest) = url.strip_prefix(&render_url(exchange, from)) else { continue };
        let start = render_location(exchange, to);
        // `http://backend//other.example` must not become a path that a browser takes for another host.
        if start.len() <= 1 && start.chars().chain(rest.chars()).take(2).filter(|c| "/\\".contains(*c)).count() == 2 {
            return Some(format!("/{}", rest.trim_start_matches(['/', '\\'])));
        }
        return Some(start + rest);
    }
    None
}

/// A `Location` that points to a `url` upstream is turned to the host that the client asked.
fn restore_host(exchange: &Exchange, location: &str) -> Option<String> {
    let pool = exchange.pool()?;
    let own = pool.spec.url.as_ref()?;
    let asked = &exchange.request;
    let (scheme, rest) = location.split_once("//")?;
    if asked.authority.is_empty() || scheme.contains(['/', '?', '#']) {
        return None;
    }
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let scheme = scheme.strip_suffix(':').unwrap_or(own.scheme.as_str());
    let named = format!("{scheme}://{authority}").parse::<Url>().ok()?.authority();
    let was_sent_as_host = pool.fixed_host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case(&named));
    (named == own.authority() || was_sent_as_host)
        .then(|| format!("{}://{}{rest}", asked.scheme.as_str(), asked.authority))
}
