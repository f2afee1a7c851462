//! `error_pages`, and the page that a browser gets for an error without one.

use super::exchange::Exchange;
use super::placeholders::{render_body, render_location};
use super::reply::Reply;
use crate::config::ErrorPage;
use crate::http::{Cause, Response, markup};

/// Takes the place of the route's own policy, which could forbid the page's styles.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
/// A client needs these of a replaced response to know what to do next.
const KEPT_HEADERS: [&str; 3] = ["www-authenticate", "retry-after", "allow"];

/// Gives an error its page. `accept` is the request's `Accept`.
pub fn apply(exchange: &Exchange, reply: Reply, accept: Option<&[u8]>) -> Reply {
    if !reply.has_stock_body || exchange.request.grpc {
        return reply;
    }
    if let Some(page) = page_for(exchange, reply.status) {
        return with_page(exchange, reply, page);
    }
    match reply.cause {
        Some(cause) if accept.is_some_and(|kinds| memchr::memmem::find(kinds, b"text/html").is_some()) => {
            with_default_page(exchange, reply, cause)
        }
        _ => reply,
    }
}

/// Fails if a page is to take the place of this response of the backend's.
pub fn check_backend(exchange: &mut Exchange, response: &Response<'_>) -> Result<(), Cause> {
    if exchange.request.grpc || page_for(exchange, response.status).is_none_or(|page| !page.backend) {
        return Ok(());
    }
    let lines = |name: &'static str| response.values(name).map(move |it| (name, String::from_utf8_lossy(it).into()));
    exchange.forwarding.kept_headers = KEPT_HEADERS.into_iter().flat_map(lines).collect();
    Err(Cause::ReplacedStatus(response.status))
}

/// The answer for a request that could not be forwarded, or whose response was replaced.
pub fn for_failure(exchange: &Exchange, cause: Cause, accept: Option<&[u8]>) -> Reply {
    let Cause::ReplacedStatus(status) = cause else { return apply(exchange, Reply::error(exchange, cause), accept) };
    let reply = Reply::new(exchange, status, String::new()).without("cache-control").with("cache-control", "no-store");
    let reply = exchange.forwarding.kept_headers.iter().fold(reply, |reply, (name, value)| reply.with(name, value));
    apply(exchange, reply, accept)
}

fn page_for(exchange: &Exchange, status: u16) -> Option<&ErrorPage> {
    exchange.rules()?.error_pages.iter().find(|page| page.covers(status))
}

fn with_page(exchange: &Exchange, reply: Reply, page: &ErrorPage) -> Reply {
    if let Some(to) = &page.redirect {
        let reply = Reply { status: 302, body: String::new(), ..reply };
        return reply.without("content-type").without("retry-after").with("location", render_location(exchange, to));
    }
    if let Some(body) = &page.body {
        return reply.with_body(page.content_type(), &render_body(exchange, body));
    }
    // A reload since the request began may have dropped the file.
    let table = exchange.shared.table.load();
    match page.file.as_ref().and_then(|path| table.config.page_files.get(path)) {
        Some(text) => reply.with_body(page.content_type(), text),
        None => reply,
    }
}

fn with_default_page(exchange: &Exchange, reply: Reply, cause: Cause) -> Reply {
    let title = format!("{} {}", reply.status, Reply::reason(reply.status));
    let (initial, rest) = cause.text().split_at_checked(1).unwrap_or_default();
    let text = format!("{}{rest}.", initial.to_ascii_uppercase());
    let footer = format!("<small>Request {}</small>", markup::escape(&exchange.request.id));
    let page = super::page::render(&title, "", &markup::escape(&text), &footer);
    let reply = reply.without("content-security-policy").with("content-security-policy", POLICY);
    reply.with_body("text/html; charset=utf-8", &page)
}
