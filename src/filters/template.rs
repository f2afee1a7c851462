//! Fills placeholders in. What a client sent stays text wherever it lands.

use std::borrow::Cow;

use super::{Cause, Exchange};
use crate::config::{self, Piece, Template};
use crate::http::path;

impl Exchange {
    /// For a header. No value can hold a line break, since none gets past the request's parser.
    pub(super) fn render(&self, template: &Template) -> String {
        template.0.iter().map(|piece| self.value(piece)).collect()
    }

    /// For a body, which may be HTML or JSON: characters that mean something there are escaped.
    pub(super) fn render_escaped(&self, template: &Template) -> String {
        let mut out = String::new();
        for piece in &template.0 {
            for c in self.value(piece).chars() {
                match c {
                    '<' | '>' | '"' | '\'' | '\\' | '`' if !matches!(piece, Piece::Text(_)) => {
                        path::escape(c as u8, &mut out)
                    }
                    _ => out.push(c),
                }
            }
        }
        out
    }

    /// A path that starts with `//` or `/\` would send a browser to another host.
    pub(super) fn render_location(&self, template: &Template) -> String {
        let location = self.render(template);
        let meant = matches!(template.0.first(), Some(Piece::Text(text)) if text.starts_with("//"));
        match location.starts_with(['/', '\\']) && !meant {
            true => format!("/{}", location.trim_start_matches(['/', '\\'])),
            false => location,
        }
    }

    /// The target that `strip_prefix` or `rewrite` make of this request.
    pub(super) fn rewrite(&self, rules: &config::Route) -> Result<Option<String>, Cause> {
        let prefix = rules.path_exact.as_deref().or(rules.path.as_deref()).unwrap_or("/");
        let mut target = match &rules.rewrite {
            None if !rules.strip_prefix => return Ok(None),
            None => path::behind(&self.path, prefix).to_owned(),
            Some(whole)
                if rules.path_exact.is_some() || rules.path_regex.is_some() || whole.0.contains(&Piece::Path) =>
            {
                self.render(whole)
            }
            Some(start) => {
                let (start, rest) = (self.render(start), path::behind(&self.path, prefix));
                let (start, query) = start.split_at(start.find('?').unwrap_or(start.len()));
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
        if let Some(query) = self.query.as_ref().filter(|_| !target.contains('?')) {
            target = format!("{target}?{query}");
        }
        Ok(Some(target))
    }

    fn value<'a>(&'a self, piece: &'a Piece) -> Cow<'a, str> {
        let query = self.query.as_deref().unwrap_or_default();
        match piece {
            Piece::Text(text) => text.into(),
            Piece::Scheme => self.scheme.as_str().into(),
            Piece::Host => self.host.as_str().into(),
            Piece::Path => self.path.as_str().into(),
            Piece::MarkedQuery if !query.is_empty() => format!("?{query}").into(),
            Piece::Query | Piece::MarkedQuery => query.into(),
            Piece::ClientIp => self.client.to_string().into(),
            Piece::RequestId => self.id.as_str().into(),
            Piece::Group(at) => self.groups.get(*at).map_or("", String::as_str).into(),
        }
    }
}
