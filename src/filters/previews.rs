//! What previews, their API and their page ask of a request, in mirage-ecs's words.

use super::{Cause, Decision, Exchange, Reply, Request};
use crate::config::{Listener, Secret};
use crate::controllers::previews::cookie;
use crate::router::{Kind, Route};

impl Exchange {
    /// A refusal that comes before the route's login.
    pub(super) fn screen(&mut self, route: &Route, listener: &Listener, request: &Request<'_>) -> Option<Reply> {
        let table = matches!(route.kind, Kind::Api | Kind::Preview { .. }).then(|| self.shared.table.load())?;
        let previews = table.config.previews.as_ref()?;
        if matches!(route.kind, Kind::Api) {
            let kind = request.header("content-type").unwrap_or_default().split(|byte| *byte == b';').next();
            let is_json = kind.is_some_and(|kind| kind.trim_ascii().eq_ignore_ascii_case(b"application/json"));
            let cause = Cause::Malformed("the body is not JSON");
            return (request.method == "POST" && !is_json && !previews.compat_v1)
                .then(|| self.refuse_with(cause, "application/json", "{\"message\":\"Bad Request\"}\n"));
        }
        let secret = previews.auth.cookie_secret.as_ref().and_then(Secret::reveal);
        let has_cookie = || {
            let visit = self.visit(request);
            let mut sent = visit.cookies().filter(|(name, _)| *name == cookie::NAME.as_bytes());
            secret.is_some_and(|secret| sent.any(|(_, value)| cookie::is_valid(secret, value)))
        };
        // A browser sends no cookie with a CORS preflight.
        (listener.preview_cookie && request.method != "OPTIONS" && !has_cookie()).then(|| {
            self.refuse_with(Cause::Denied("the page's cookie is missing"), "text/plain; charset=utf-8", "Forbidden\n")
        })
    }

    /// Rewords a login's refusal on the API and the page.
    pub(super) fn reword(&mut self, decision: Decision) -> Decision {
        let on_console = self.route.as_ref().is_some_and(|(route, _)| matches!(route.kind, Kind::Api | Kind::Page));
        match decision {
            Decision::Reply(reply) if on_console && reply.status == 401 => {
                Decision::Reply(self.with_body(reply, "application/json", "{\"message\":\"Unauthorized\"}\n"))
            }
            decision => decision,
        }
    }
}
