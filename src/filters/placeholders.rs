//! Fills placeholders in. What a client sent stays text wherever it lands.

use std::borrow::Cow;

use super::exchange::Exchange;
use crate::config::{Piece, Template};
use crate::http::path;

/// For a header. No value can hold a line break, since none gets past the request's parser.
pub fn render(exchange: &Exchange, template: &Template) -> String {
    template.0.iter().map(|piece| value(exchange, piece)).collect()
}

pub fn render_header(exchange: &Exchange, _: &crate::config::HeaderName, template: &Template) -> Option<String> {
    Some(render(exchange, template))
}

/// For a body, which may be HTML or JSON: characters that mean something there are escaped.
pub fn render_escaped(exchange: &Exchange, template: &Template) -> String {
    let mut out = String::new();
    for piece in &template.0 {
        let is_filled_in = !matches!(piece, Piece::Text(_));
        for c in value(exchange, piece).chars() {
            match c {
                '<' | '>' | '"' | '\'' | '\\' | '`' if is_filled_in => path::escape(c as u8, &mut out),
                _ => out.push(c),
            }
        }
    }
    out
}

/// For `Location`, where a path that starts with `//` or `/\` would send a browser to another host.
pub fn render_location(exchange: &Exchange, template: &Template) -> String {
    let location = render(exchange, template);
    let is_meant = matches!(template.0.first(), Some(Piece::Text(text)) if text.starts_with("//"));
    if location.starts_with(['/', '\\']) && !is_meant {
        return format!("/{}", location.trim_start_matches(['/', '\\']));
    }
    location
}

fn value<'a>(exchange: &'a Exchange, piece: &'a Piece) -> Cow<'a, str> {
    let request = &exchange.request;
    let query = request.query.as_deref().unwrap_or_default();
    match piece {
        Piece::Text(text) => text.into(),
        Piece::Scheme => request.scheme.as_str().into(),
        Piece::Host => request.host.as_str().into(),
        Piece::Path => request.path.as_str().into(),
        Piece::MarkedQuery if !query.is_empty() => format!("?{query}").into(),
        Piece::Query | Piece::MarkedQuery => query.into(),
        Piece::ClientIp => request.client.to_string().into(),
        Piece::RequestId => request.id.as_str().into(),
        Piece::User | Piece::Input(_) => "".into(),
        Piece::Group(at) => exchange.matched.as_ref().and_then(|it| it.groups.get(*at)).map_or("", |it| it).into(),
    }
}
