//! The logins of a configuration, whatever their kind.

use std::collections::BTreeMap;
use std::sync::Arc;

use ring::digest::{SHA256, digest};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::{Answer, AuthRequest, Verdict, alb, basic, bearer, jwt, oidc};
use crate::aws::Aws;
use crate::config::{Auth, Config};

/// Requests that may wait for one login's slow work.
const MOST_WAITING: usize = 1000;

/// The logins of one configuration, by name.
#[derive(Default)]
pub struct Logins(BTreeMap<String, Arc<Login>>);

pub struct Login {
    spec: Auth,
    kind: Kind,
    control: Handle,
    permits: Arc<Semaphore>,
}

enum Kind {
    Oidc(Arc<oidc::Authenticator>),
    Bearer(Arc<bearer::Bearer>),
    Alb(Arc<alb::Verifier>),
    Basic(Arc<basic::Users>),
    /// The digest of the value, so that comparing takes a time that says nothing about it.
    Token(Vec<u8>),
    Any(Vec<Arc<Login>>),
}

impl Logins {
    /// A login whose settings are unchanged keeps its keys and caches. The secrets must have been fetched.
    pub fn next(&self, config: &Config, aws: &Arc<Aws>) -> Self {
        jwt::install();
        let plain = config.auth.iter().filter(|(_, spec)| spec.any.is_none()).filter_map(|(name, spec)| {
            if let Some(same) = self.0.get(name).filter(|login| login.spec == *spec) {
                return Some((name.clone(), same.clone()));
            }
            let allow = spec.allow.clone();
            let kind = match spec {
                Auth { oidc: Some(it), .. } => {
                    let party = oidc::RelyingParty::new(name, it, allow)?;
                    Kind::Oidc(Arc::new(oidc::Authenticator::new(party, aws, config.state.as_ref())))
                }
                Auth { jwt: Some(it), .. } => Kind::Bearer(Arc::new(bearer::Bearer::new(name, it, allow))),
                Auth { alb: Some(it), .. } => Kind::Alb(Arc::new(alb::Verifier::new(name, it, allow))),
                Auth { basic: Some(it), .. } => Kind::Basic(Arc::new(basic::Users::new(name, it))),
                _ => Kind::Token(digest(&SHA256, spec.token.as_ref()?.value.reveal()?.as_bytes()).as_ref().to_vec()),
            };
            Some((name.clone(), Login::new(spec, kind)))
        });
        let mut logins: BTreeMap<_, _> = plain.collect();
        for (name, spec) in &config.auth {
            let Some(members) = &spec.any else { continue };
            let members = members.iter().filter_map(|member| logins.get(member).cloned()).collect();
            logins.insert(name.clone(), Login::new(spec, Kind::Any(members)));
        }
        Self(logins)
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Login>> {
        self.0.get(name)
    }

    /// Serves the paths that belong to a login rather than to a route. `route` names the route's own login.
    pub fn own_path(&self, request: &AuthRequest<'_>, route: Option<&str>) -> Option<(Arc<Login>, Verdict)> {
        let parties = || {
            self.0.iter().filter_map(|(name, login)| {
                if let Kind::Oidc(oidc) = &login.kind { Some((name, login, &oidc.party)) } else { None }
            })
        };
        if let Some(rest) = request.path.strip_prefix(oidc::WELL_KNOWN) {
            let answer = oidc::published(rest, parties().map(|(_, _, party)| &**party)).unwrap_or(Answer::NotFound);
            return Some((parties().next()?.1.clone(), answer.into()));
        }
        let members = route.and_then(|route| self.0.get(route)?.spec.any.as_ref());
        let is_own = |name: &String| Some(name.as_str()) == route || members.is_some_and(|names| names.contains(name));
        let mut own = parties().filter(|(name, ..)| is_own(name));
        let claimed = own.clone().chain(parties()).find_map(|(name, login, party)| {
            Some((login.clone(), login.detach(party.own_path(request, is_own(name))?)))
        });
        if claimed.is_some() || request.path != oidc::CALLBACK {
            return claimed;
        }
        // A login that began here would only return here.
        own.next().map(|(_, login, _)| (login.clone(), oidc::FAILED.into()))
    }
}

impl Login {
    fn new(spec: &Auth, kind: Kind) -> Arc<Self> {
        let permits = Arc::new(Semaphore::new(MOST_WAITING));
        Arc::new(Self { spec: spec.clone(), kind, control: Handle::current(), permits })
    }

    pub fn authenticate(&self, request: &AuthRequest<'_>) -> Verdict {
        self.detach(match &self.kind {
            Kind::Oidc(oidc) => oidc.authenticate(request),
            Kind::Bearer(bearer) => bearer.authenticate(request),
            Kind::Alb(verifier) => verifier.authenticate(request),
            Kind::Basic(users) => users.authenticate(request),
            Kind::Any(members) => first_pass(members.iter().map(|member| member.authenticate(request))),
            Kind::Token(expected) => {
                match self.spec.token.as_ref().and_then(|token| request.only(token.header.as_str())) {
                    Some(sent) if digest(&SHA256, sent).as_ref() == expected => {
                        Verdict::Pass(Arc::default(), Vec::new())
                    }
                    _ => Answer::Unauthorized("the token is missing or wrong", None).into(),
                }
            }
        })
    }

    /// Whether the backend must not get this header.
    pub fn is_secret(&self, header: &str) -> bool {
        match &self.kind {
            Kind::Any(members) => members.iter().any(|member| member.is_secret(header)),
            _ => self.spec.token.as_ref().is_some_and(|token| token.header.is(header)),
        }
    }

    fn detach(&self, verdict: Verdict) -> Verdict {
        let Verdict::Later(work) = verdict else { return verdict };
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            return Answer::Unavailable("too many logins are being checked").into();
        };
        let running = self.control.spawn(async move { (work.await, permit).0 });
        Verdict::Later(Box::pin(async {
            running.await.unwrap_or(Answer::Unavailable("the login could not be checked").into())
        }))
    }
}

/// The first verdict that lets the request in, else the last.
fn first_pass(verdicts: impl Iterator<Item = Verdict>) -> Verdict {
    let mut open = Vec::new();
    let mut last = Answer::Forbidden("this route's login is not set up").into();
    for verdict in verdicts {
        if let Verdict::Later(work) = std::mem::replace(&mut last, verdict) {
            open.push(work);
        }
        if matches!(last, Verdict::Pass(..)) {
            return last;
        }
    }
    if open.is_empty() {
        return last;
    }
    Verdict::Later(Box::pin(async move {
        for work in open {
            if let pass @ Verdict::Pass(..) = work.await {
                return pass;
            }
        }
        match last {
            Verdict::Later(work) => work.await,
            verdict => verdict,
        }
    }))
}
