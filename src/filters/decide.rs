//! From a request's head to a route, and through that route's rules.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::{Body, Cause, Decision, Encoding, Exchange, Peer, Request, Settled};
use crate::config::{self, Cidr, Scheme};
use crate::http::path;
use crate::router::{Kind, Route, Table, Target};

/// A request's host and path, in the forms that routing uses.
pub struct Located {
    pub host: String,
    pub port: Option<u16>,
    pub forwarded: String,
}

impl Exchange {
    /// Routes a request. `settled` is the result of an earlier [`Decision::Later`] about it.
    pub fn decide(&mut self, request: &Request<'_>, peer: &Peer, settled: Option<Settled>) -> Decision {
        self.route(request, peer, settled).unwrap_or_else(|cause| Decision::Reply(self.refuse(cause)))
    }

    fn route(&mut self, request: &Request<'_>, peer: &Peer, mut settled: Option<Settled>) -> Result<Decision, Cause> {
        let table = self.shared.table.load();
        self.express = table.config.express;
        self.hides_cookies = !table.config.auth.is_empty() || table.config.previews.is_some();
        let listener = &table.config.listeners[peer.listener];
        self.scheme = if peer.tls { Scheme::Https } else { listener.scheme };
        self.read_origin(request, listener);
        self.method = Some(request.method.parse().map_err(|_| Cause::Malformed("the method is not valid"))?);
        if self.method() == http::Method::CONNECT {
            return Err(Cause::MethodNotAllowed);
        }
        Located { host: self.host, port: self.port, forwarded: self.path } = locate(request)?;
        self.authority.push_str(request.authority);
        self.query = request.path_and_query().1.map(str::to_owned);

        let matched = path::matched(&self.path);
        let route = table.find(&self.host, &matched, |route| unmet(route.spec(), request).is_none());
        // The target groups of mirage-ecs ask for `/`.
        let asks_root = table.config.previews.is_some() && matched == "/" && is_address(&self.host);
        if asks_root || (matched == "/healthz" && (route.is_none() || is_address(&self.host))) {
            self.quiet = true;
            return if self.shared.is_ready() { Ok(Decision::Reply(self.healthy())) } else { Err(Cause::NotReady) };
        }
        if let Some(proof) = table.config.acme.as_ref().and_then(|acme| self.acme_proof(acme)) {
            return Ok(Decision::Reply(self.reply(200, proof)));
        }
        if listener.redirect_to_https && self.scheme == Scheme::Http {
            if self.host.is_empty() {
                return Err(Cause::Malformed("the Host header is missing"));
            }
            return Ok(Decision::Reply(self.redirect_to_https()));
        }
        if !self.shared.is_ready() {
            return Err(Cause::NotReady);
        }
        let matched = matched.into_owned();
        if !peer.surplus
            && let Some(decision) = self.login_path(request, route.and_then(|it| it.spec().login()), &mut settled)
        {
            return Ok(decision);
        }
        let route = route.ok_or(if peer.surplus { Cause::Overloaded } else { Cause::NoRoute })?;
        if let Some(found) = route.spec().path_regex.as_ref().and_then(|pattern| pattern.0.captures(matched.as_bytes()))
        {
            let text = |group: Option<regex::bytes::Match<'_>>| {
                String::from_utf8_lossy(group.map_or(&[], |it| it.as_bytes())).into_owned()
            };
            self.groups = found.iter().take(10).map(text).collect();
        }
        let at = match &route.kind {
            Kind::Preview { ports, .. } => {
                ports.iter().position(|it| *it == table.config.preview_port(listener)).unwrap_or(0)
            }
            _ => share(route, request),
        };
        self.route = Some((Arc::clone(route), at));
        if peer.surplus {
            return Err(Cause::Overloaded);
        }
        if let Some(reply) = self.screen(route, listener, request) {
            return Ok(Decision::Reply(reply));
        }
        let lookalike = lookalike(&table, &self.host, &matched, request).filter(|other| {
            // Regexes are tried in the file's order, so one that was found first is the more exact.
            let both_regexes =
                other.spec().path_regex.is_some() && other.exactness(&self.host) == route.exactness(&self.host);
            both_regexes || other.exactness(&self.host) > route.exactness(&self.host)
        });
        self.apply(&route.targets[at], lookalike.map(|other| other.spec()), request, settled)
    }

    /// The access rules of a `lookalike` route apply as well.
    fn apply(
        &mut self,
        target: &Target,
        lookalike: Option<&config::Route>,
        request: &Request<'_>,
        settled: Option<Settled>,
    ) -> Result<Decision, Cause> {
        let (rules, client) = (&*target.rules, self.client);
        let listed =
            |networks: &Option<Vec<Cidr>>| networks.as_ref().map(|networks| Cidr::any_contains(networks, client));
        if [rules]
            .into_iter()
            .chain(lookalike)
            .any(|it| listed(&it.deny) == Some(true) || listed(&it.allow) == Some(false))
        {
            return Err(Cause::Forbidden);
        }
        if rules.methods.as_ref().is_some_and(|methods| !has_method(methods, request.method)) {
            return Err(Cause::MethodNotAllowed);
        }
        if let Some(Err(wait)) =
            target.limiter.as_ref().filter(|_| settled.is_none()).map(|limiter| limiter.admit(client, self.started))
        {
            return Ok(Decision::Reply(self.refuse(Cause::RateLimited).retry_after(wait)));
        }
        if matches!((request.body, rules.max_body), (Body::Length(length), Some(limit)) if length > limit.0) {
            return Err(Cause::BodyTooLarge);
        }
        let other = lookalike.and_then(config::Route::login);
        let login = rules.login().or(other);
        if let Some(decision) = login.and_then(|name| self.log_in(name, request, settled)) {
            return Ok(self.reword(decision));
        }
        if other.is_some() && other != login {
            return Err(Cause::Malformed("the path can be read as under another login"));
        }
        if rules.redirect.is_some() || rules.respond.is_some() {
            return Ok(Decision::Reply(self.answer(rules)));
        }
        // A preview may lack this listener's port.
        let pool = target.pool.as_ref().ok_or(Cause::NoRoute)?;
        self.rewritten = self.rewrite(rules)?;
        if let Some(reply) = self.demand(pool, request) {
            return Ok(Decision::Reply(reply));
        }
        self.encoding = rules.compress.then(|| Encoding::accepted(request)).flatten();
        self.prepare(pool, request);
        Ok(Decision::Forward)
    }

    /// The answer to an HTTP-01 challenge. It follows from the token, so any replica has it.
    fn acme_proof(&self, acme: &config::Acme) -> Option<String> {
        let token = self.path.strip_prefix("/.well-known/acme-challenge/")?;
        let plain = (1..=256).contains(&token.len())
            && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        let thumbprint = self.shared.certificates.thumbprint.load_full()?;
        (plain && acme.covers(&self.host.parse().ok()?)).then(|| format!("{token}.{thumbprint}"))
    }
}

/// The route of a path as a lenient backend reads it. `/ADMIN`, `/admin;x` and `/admin%2Fx` may all be `/admin` there.
fn lookalike<'a>(table: &'a Table, host: &str, matched: &str, request: &Request<'_>) -> Option<&'a Arc<Route>> {
    let lenient = Some(matched).filter(|_| table.restricts_paths).map(path::lenient)?;
    table.find_lenient(host, &lenient, |route| unmet(route.spec(), request).is_none())
}

pub fn locate(request: &Request<'_>) -> Result<Located, Cause> {
    let (host, port) = request.host()?;
    if !request.target.starts_with('/') || request.target.contains('#') {
        return Err(Cause::Malformed("the target is not a path"));
    }
    let forwarded =
        path::forwarded(request.path_and_query().0).map_err(|_| Cause::Malformed("the path hides a dot segment"))?;
    Ok(Located { host, port, forwarded: forwarded.into_owned() })
}

/// The first of a route's `when` conditions that a request does not meet, as its kind and name.
pub fn unmet<'a>(spec: &'a config::Route, request: &Request<'_>) -> Option<(&'static str, &'a str)> {
    let when = spec.when.as_ref()?;
    let header =
        || when.header.iter().find(|(name, value)| !request.values(name.as_str()).any(|sent| sent == value.as_bytes()));
    let cookie = || when.cookie.iter().find(|(name, value)| request.cookie(name) != Some(value.as_bytes()));
    let query = || when.query.iter().find(|(name, value)| !request.parameters(name).any(|sent| sent == **value));
    (!when.method.is_empty() && !has_method(&when.method, request.method))
        .then_some(("method", ""))
        .or_else(|| header().map(|(name, _)| ("header", name.as_str())))
        .or_else(|| cookie().map(|(name, _)| ("cookie", name.as_str())))
        .or_else(|| query().map(|(name, _)| ("query", name.as_str())))
}

/// As in nginx, allowing GET allows HEAD.
fn has_method(methods: &[config::Method], method: &str) -> bool {
    methods.iter().any(|listed| listed.0 == method || (listed.0 == http::Method::GET && method == "HEAD"))
}

/// The target that gets this request. One without backends leaves its share to the others, unless it sleeps.
fn share(route: &Route, request: &Request<'_>) -> usize {
    if route.targets.len() == 1 {
        return 0;
    }
    let weighted = || route.targets.iter().enumerate().filter(|(_, target)| target.weight > 0);
    let stuck = weighted().find(|(_, target)| {
        target
            .pool
            .as_ref()
            .is_some_and(|pool| pool.cookie_name().and_then(|name| pool.stuck(request.cookie(name)?)).is_some())
    });
    if let Some((at, _)) = stuck {
        return at;
    }
    let stocked =
        |target: &Target| target.pool.as_ref().is_none_or(|pool| !pool.backends.is_empty() || pool.is_asleep());
    let any_stocked = weighted().any(|(_, target)| stocked(target));
    let open = || weighted().filter(|(_, target)| !any_stocked || stocked(target));
    let total: u64 = open().map(|(_, target)| u64::from(target.weight)).sum();
    // Steps of the golden ratio spread each share evenly, where counting would serve it in one run.
    let turn = route.turn.fetch_add(0x9E37_79B9_7F4A_7C15, Relaxed);
    let mut point = ((u128::from(turn) * u128::from(total)) >> 64) as u64;
    let mut chosen = open()
        .skip_while(|(_, target)| point.checked_sub(target.weight.into()).inspect(|rest| point = *rest).is_some());
    chosen.next().map_or(0, |(at, _)| at)
}

fn is_address(host: &str) -> bool {
    host.is_empty() || host.starts_with('[') || host.parse::<IpAddr>().is_ok()
}
