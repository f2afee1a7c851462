//! Asks a route's login, and turns its verdict into a reply or into headers for the backend.

use std::sync::Arc;

use super::{Cause, Exchange, Reply, Request};
use crate::auth::{Answer, Guard, Identity, Verdict, Visit, Work};

/// What [`Exchange::decide`] comes to.
pub enum Decision {
    Forward,
    Reply(Reply),
    /// Await this, and decide again with its result, on a new exchange.
    Later(Pending),
}

pub struct Pending(Arc<Guard>, Work);

/// A verdict with the login that gave it, since a reload may change the route meanwhile.
pub struct Settled(Arc<Guard>, Verdict);

/// A request that a login has let in.
pub(super) struct Admitted {
    pub guard: Arc<Guard>,
    pub identity: Arc<Identity>,
    pub cookies: Vec<String>,
}

impl Pending {
    pub async fn settle(self) -> Settled {
        Settled(self.0, self.1.await)
    }
}

impl Exchange {
    /// The callback, the logout and the public keys. `None` for any other path.
    pub(super) fn login_path(
        &mut self,
        request: &Request<'_>,
        route: Option<&str>,
        settled: &mut Option<Settled>,
    ) -> Option<Decision> {
        if !self.path.starts_with("/oauth2/") && !self.path.starts_with("/.well-known/") {
            return None;
        }
        let (guard, verdict) = match settled.take_if(|Settled(_, verdict)| matches!(verdict, Verdict::Answer(_))) {
            Some(Settled(guard, verdict)) => (guard, verdict),
            None => self.shared.guards.load().own_path(&self.visit(request), route)?,
        };
        self.follow(guard, verdict)
    }

    /// `None` if the request may go on. A login that does not exist lets nobody in.
    pub(super) fn log_in(&mut self, name: &str, request: &Request<'_>, settled: Option<Settled>) -> Option<Decision> {
        let Some(guard) = self.shared.guards.load().get(name).cloned() else {
            return Some(Decision::Reply(self.refuse(Cause::Denied("this route's login is not set up"))));
        };
        let settled = settled.filter(|Settled(judge, _)| Arc::ptr_eq(judge, &guard));
        let verdict = settled.map_or_else(|| guard.judge(&self.visit(request)), |Settled(_, verdict)| verdict);
        self.follow(guard, verdict)
    }

    fn follow(&mut self, guard: Arc<Guard>, verdict: Verdict) -> Option<Decision> {
        let answer = match verdict {
            Verdict::Pass(identity, cookies) => {
                self.admitted = Some(Admitted { guard, identity, cookies });
                return None;
            }
            Verdict::Later(work) => {
                self.quiet = true;
                return Some(Decision::Later(Pending(guard, work)));
            }
            Verdict::Answer(answer) => answer,
        };
        Some(Decision::Reply(match answer {
            Answer::Redirect { to, cookies } => {
                let reply = self.reply(302, String::new()).with("location", to).with("cache-control", "no-store");
                cookies.into_iter().fold(reply, |reply, cookie| reply.with("set-cookie", cookie))
            }
            Answer::Page { kind, body } => {
                let reply = self.reply(200, String::new());
                self.with_body(reply, kind, &body)
            }
            Answer::Unauthorized(why, challenge) => challenge
                .into_iter()
                .fold(self.refuse(Cause::Unauthorized(why)), |reply, it| reply.with("www-authenticate", it)),
            Answer::NotFound => self.refuse(Cause::NoRoute),
            Answer::Forbidden(why) => self.refuse(Cause::Denied(why)),
            Answer::Unavailable(why) => self.refuse(Cause::LoginUnavailable(why)),
        }))
    }

    pub(super) fn visit<'a>(&'a self, request: &Request<'a>) -> Visit<'a> {
        let Self { scheme, authority, host, path, query, .. } = self;
        let Request { method, headers, upgrade, .. } = *request;
        Visit { method, scheme: *scheme, authority, host, path, query: query.as_deref(), headers, upgrade }
    }
}
