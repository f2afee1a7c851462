//! The responses that berthgate makes itself.

use std::time::Duration;

use super::exchange::Exchange;
use super::placeholders::render_header;
use super::{cors_headers, methods, on_demand};
use crate::http::Cause;
use crate::upstream::StartFailure;

#[derive(Clone)]
pub struct Reply {
    pub status: u16,
    /// Without the framing.
    pub headers: Vec<(String, String)>,
    pub body: String,
    pub cause: Option<Cause>,
    /// Nobody has chosen its body, so an error page may take its place.
    pub has_stock_body: bool,
}

impl Reply {
    /// The response for an error.
    pub fn error(exchange: &Exchange, cause: Cause) -> Self {
        let status = cause.status();
        let start_failure = on_demand::start_failure(exchange, cause);
        let text = match start_failure {
            // An overdue start may still succeed.
            None | Some(StartFailure::Overdue) => cause.text(),
            Some(_) => "the service failed to start",
        };
        let body = format!("{status} {}: {text}\n", Self::reason(status));
        let reply = Self { status, headers: Vec::new(), body, cause: Some(cause), has_stock_body: true }
            .with_route_headers(exchange)
            .with("proxy-status", format_args!("berthgate; error={}", cause.token()))
            .without("x-request-id")
            .with("x-request-id", &exchange.request.id)
            .with("cache-control", "no-store");
        let is_page_load = exchange.forwarding.demand.as_ref().is_some_and(|demand| demand.page_load);
        match cause {
            Cause::MethodNotAllowed => reply.with("allow", methods::allowed(exchange.rules())),
            Cause::Starting if is_page_load => {
                reply.retry_after(Duration::from_secs(1)).with_waiting_page(start_failure)
            }
            Cause::NoRoute if is_page_load && start_failure.is_some() => reply.with_waiting_page(start_failure),
            _ if status == 503 => reply.retry_after(Duration::from_secs(1)),
            _ => reply,
        }
    }

    pub fn reason(status: u16) -> &'static str {
        http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason()).unwrap_or_default()
    }

    pub(super) fn new(exchange: &Exchange, status: u16, body: String) -> Self {
        let has_stock_body = body.is_empty();
        Self { status, headers: Vec::new(), body, cause: None, has_stock_body }.with_route_headers(exchange)
    }

    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.to_owned(), value.to_string()));
        self
    }

    pub(super) fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(own, _)| !own.eq_ignore_ascii_case(name));
        self
    }

    pub fn with_body(mut self, content_type: &str, body: &str) -> Self {
        self.body = body.to_owned();
        self.has_stock_body = false;
        self.without("content-type").with("content-type", content_type)
    }

    pub(super) fn retry_after(self, wait: Duration) -> Self {
        self.without("retry-after").with("retry-after", (wait.as_secs_f64().ceil() as u64).max(1))
    }

    fn with_waiting_page(self, failure: Option<StartFailure>) -> Self {
        self.without("content-security-policy")
            .with("content-security-policy", on_demand::PAGE_POLICY)
            .with_body("text/html; charset=utf-8", &on_demand::waiting_page(failure))
    }

    /// Errors get the route's headers too: without its CORS headers, a browser would hide them.
    fn with_route_headers(mut self, exchange: &Exchange) -> Self {
        let status = self.status;
        let rules = exchange.rules().map(|rules| &rules.response_headers);
        let is_displaced = rules.is_some_and(|rules| rules.displaces("content-type", status));
        let has_own_type = !self.body.is_empty() && (self.cause.is_some() || !is_displaced);
        if has_own_type {
            self = self.with("content-type", "text/plain; charset=utf-8");
        }
        cors_headers::add(exchange, |name, value| {
            self.headers.push((name.to_owned(), String::from_utf8_lossy(value).into_owned()));
        });
        // A refreshed login must reach the browser, whatever becomes of the request.
        for cookie in exchange.login.iter().flat_map(|login| &login.cookies) {
            self = self.with("set-cookie", cookie);
        }
        for (name, value) in rules.iter().flat_map(|rules| rules.additions(status)) {
            if !(has_own_type && name.is("content-type"))
                && let Some(value) = render_header(exchange, name, value)
            {
                self = self.with(name.as_str(), String::from_utf8_lossy(&value));
            }
        }
        self
    }
}
