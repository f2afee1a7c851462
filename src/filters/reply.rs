//! The responses that berthgate makes itself.

use std::time::Duration;

use super::{Cause, Exchange};
use crate::config;

pub struct Reply {
    pub status: u16,
    /// Without the framing.
    pub headers: Vec<(String, String)>,
    pub body: String,
    pub cause: Option<Cause>,
}

impl Reply {
    /// A 204 or 304 has no `Content-Length`.
    pub fn length(&self) -> Option<usize> {
        (!matches!(self.status, 204 | 304)).then_some(self.body.len())
    }

    pub(super) fn retry_after(self, wait: Duration) -> Self {
        self.with("retry-after", (wait.as_secs_f64().ceil() as u64).max(1))
    }

    pub(super) fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }
}

impl Exchange {
    /// The response for an error.
    pub fn refuse(&mut self, cause: Cause) -> Reply {
        self.error = Some(cause);
        let reason = http::StatusCode::from_u16(cause.status()).ok().and_then(|status| status.canonical_reason());
        let reply = self
            .reply(cause.status(), format!("{} {}: {}\n", cause.status(), reason.unwrap_or_default(), cause.text()));
        let reply = Reply { cause: Some(cause), ..reply }
            .with("proxy-status", format_args!("berthgate; error={}", cause.token()));
        let reply = reply.with("x-request-id", &self.id).with("cache-control", "no-store");
        match cause {
            Cause::MethodNotAllowed => reply.with("allow", self.allowed()),
            Cause::Starting if self.attempts.browses => {
                let reply = reply.retry_after(Duration::from_secs(1));
                self.with_body(reply, "text/html; charset=utf-8", include_str!("starting.html"))
            }
            _ if cause.status() == 503 => reply.retry_after(Duration::from_secs(1)),
            _ => reply,
        }
    }

    pub(super) fn refuse_with(&mut self, cause: Cause, kind: &str, body: &str) -> Reply {
        let reply = self.refuse(cause);
        self.with_body(reply, kind, body)
    }

    pub(super) fn with_body(&mut self, mut reply: Reply, kind: &str, body: &str) -> Reply {
        reply.headers.retain(|(name, _)| name != "content-type");
        self.bytes = if self.method() == http::Method::HEAD { 0 } else { body.len() as u64 };
        Reply { body: body.to_owned(), ..reply }.with("content-type", kind)
    }

    pub(super) fn healthy(&mut self) -> Reply {
        self.reply(200, "ok\n".to_owned())
    }

    /// For `redirect` and `respond`.
    pub(super) fn answer(&mut self, rules: &config::Route) -> Reply {
        if let Some(redirect) = &rules.redirect {
            return self
                .reply(redirect.status.unwrap_or(302), String::new())
                .with("location", self.render_location(&redirect.to));
        }
        let respond = rules.respond.as_ref();
        let status = respond.and_then(|respond| respond.status).unwrap_or(200);
        let body = respond.and_then(|respond| respond.body.as_ref()).filter(|_| !matches!(status, 204 | 205 | 304));
        self.reply(status, body.map(|body| self.render_escaped(body)).unwrap_or_default())
    }

    /// Clients turn a POST into a GET at a 301, but not at a 308.
    pub(super) fn redirect_to_https(&mut self) -> Reply {
        let status = if matches!(*self.method(), http::Method::GET | http::Method::HEAD) { 301 } else { 308 };
        self.reply(status, String::new())
            .with("location", format!("https://{}{}", self.host, self.forward_target().concat()))
    }

    pub(super) fn reply(&mut self, status: u16, body: String) -> Reply {
        if self.id.is_empty() {
            self.id = Self::new_id();
        }
        self.status = status;
        self.bytes = if self.method() == http::Method::HEAD { 0 } else { body.len() as u64 };
        let rules = self.rules().map(|rules| &rules.response_headers);
        let mut reply = Reply { status, headers: Vec::new(), body, cause: None };
        let own_type = self.error.is_some() || !rules.is_some_and(|rules| rules.displaces("content-type"));
        if own_type && !reply.body.is_empty() {
            reply = reply.with("content-type", "text/plain; charset=utf-8");
        }
        // A refreshed login must reach the browser, whatever becomes of the request.
        reply = self
            .admitted
            .iter()
            .flat_map(|it| &it.cookies)
            .fold(reply, |reply, cookie| reply.with("set-cookie", cookie));
        // Errors get the route's headers too: without its CORS headers, a browser would hide them.
        let set = rules.iter().flat_map(|rules| &rules.set).filter(|(name, _)| !(own_type && name.is("content-type")));
        set.fold(reply, |reply, (name, value)| reply.with(name.as_str(), self.render(value)))
    }

    fn allowed(&self) -> String {
        match self.rules().and_then(|rules| rules.methods.as_ref()) {
            Some(methods) => methods.iter().map(|method| method.0.as_str()).collect::<Vec<_>>().join(", "),
            None => "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS".to_owned(),
        }
    }
}
