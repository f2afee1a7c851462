//! `auth`: asks a route's login, and turns its verdict into a reply or into an identity for the backend.

use std::sync::Arc;

use super::exchange::{Admitted, Exchange};
use super::reply::Reply;
use super::stop::{Pending, Settled, Stop};
use crate::auth::{Answer, Login, Logins, Verdict};
use crate::http::{Cause, Request};

/// The callback, the logout and the public keys. `login` is that of the route which would take the request.
pub fn answer_own_path(
    exchange: &mut Exchange,
    logins: &Logins,
    request: &Request<'_>,
    login: Option<&str>,
    settled: &mut Option<Settled>,
) -> Result<(), Stop> {
    let path = &exchange.request.path;
    if !path.starts_with("/oauth2/") && !path.starts_with("/.well-known/") {
        return Ok(());
    }
    if let Some(Settled { login, verdict }) = settled.take_if(|it| matches!(it.verdict, Verdict::Answer(_))) {
        return follow(exchange, login, verdict);
    }
    match logins.own_path(&exchange.auth_request(request), login) {
        Some((login, verdict)) => follow(exchange, login, verdict),
        None => Ok(()),
    }
}

/// `names` are the route's own login and then those of its lookalikes. A request can pass only one.
pub fn check<'a>(
    exchange: &mut Exchange,
    logins: &Logins,
    mut names: impl Iterator<Item = &'a str>,
    request: &Request<'_>,
    settled: Option<Settled>,
) -> Result<(), Stop> {
    let Some(name) = names.next() else { return Ok(()) };
    // A login that does not exist lets nobody in.
    let login = logins.get(name).cloned();
    let login = login.ok_or(Cause::Denied("this route's login is not set up"))?;
    let verdict = match settled {
        Some(settled) if Arc::ptr_eq(&settled.login, &login) => settled.verdict,
        _ => login.authenticate(&exchange.auth_request(request)),
    };
    follow(exchange, login, verdict)?;
    if names.any(|other| other != name) {
        return Err(Cause::Malformed("the path can be read as under another login").into());
    }
    Ok(())
}

fn follow(exchange: &mut Exchange, login: Arc<Login>, verdict: Verdict) -> Result<(), Stop> {
    match verdict {
        Verdict::Pass(identity, cookies) => {
            exchange.login = Some(Admitted { login, identity, cookies });
            Ok(())
        }
        Verdict::Later(work) => {
            exchange.record.quiet = true;
            Err(Stop::Later(Pending { login, work }))
        }
        Verdict::Answer(answer) => Err(reply(exchange, answer).into()),
    }
}

fn reply(exchange: &Exchange, answer: Answer) -> Reply {
    match answer {
        Answer::Redirect { to, cookies } => {
            let reply = Reply::new(exchange, 302, String::new()).with("location", to).with("cache-control", "no-store");
            cookies.into_iter().fold(reply, |reply, cookie| reply.with("set-cookie", cookie))
        }
        Answer::Page { kind, body } => Reply::new(exchange, 200, String::new()).with_body(kind, &body),
        Answer::Unauthorized(why, challenges) => {
            let reply = Reply::error(exchange, Cause::Unauthorized(why));
            challenges.into_iter().fold(reply, |reply, challenge| reply.with("www-authenticate", challenge))
        }
        Answer::NotFound => Reply::error(exchange, Cause::NoRoute),
        Answer::Forbidden(why) => Reply::error(exchange, Cause::Denied(why)),
        Answer::Unavailable(why) => Reply::error(exchange, Cause::LoginUnavailable(why)),
        Answer::WithCookies(answer, cookies) => {
            cookies.into_iter().fold(reply(exchange, *answer), |reply, cookie| reply.with("set-cookie", cookie))
        }
    }
}
