//! The table as `/api/routes` and `berthgate routes` show it. It holds no value of a rule, since any may be a secret.

use std::fmt;
use std::net::SocketAddr;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::filters::SharedState;
use crate::router;
use crate::telemetry::{Problem, advice, problems};
use crate::upstream::{Pool, Reason, State};

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub version: String,
    pub ready: bool,
    pub draining: bool,
    pub routes: Vec<Route>,
    pub upstreams: Vec<Upstream>,
    pub certificates: Vec<Certificate>,
    pub problems: Vec<Problem>,
    /// What works, but could be set up better.
    #[serde(default)]
    pub advice: Vec<Problem>,
}

#[derive(Serialize, Deserialize)]
pub struct Certificate {
    pub name: String,
    pub expires_in_seconds: i64,
    pub source: String,
}

#[derive(Serialize, Deserialize)]
pub struct Route {
    pub name: String,
    pub source: String,
    pub hosts: Vec<String>,
    pub path: String,
    /// What its `when` looks at.
    pub when: Vec<String>,
    pub action: String,
    /// The login that it needs.
    pub auth: Option<String>,
    pub upstreams: Vec<Share>,
}

#[derive(Serialize, Deserialize)]
pub struct Share {
    pub name: String,
    pub weight: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Upstream {
    pub name: String,
    /// It runs on demand, and has no task now.
    #[serde(default)]
    pub asleep: bool,
    pub backends: Vec<Backend>,
}

#[derive(Serialize, Deserialize)]
pub struct Backend {
    pub address: SocketAddr,
    pub task: Option<String>,
    pub zone: Option<String>,
    pub revision: Option<String>,
    pub state: State,
    /// Why it is ejected.
    #[serde(default)]
    pub ejection: Option<Ejection>,
    /// A deployment keeps production traffic from it.
    #[serde(default)]
    pub standing_by: bool,
    pub in_flight: u32,
    /// Since this replica first saw it.
    pub age_seconds: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Ejection {
    pub reason: Reason,
    pub evidence: String,
}

impl Overview {
    pub fn new(shared: &SharedState) -> Self {
        let table = shared.table.load();
        Self {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            ready: shared.is_ready(),
            draining: shared.is_draining(),
            routes: table.routes.iter().map(|route| Route::new(route)).collect(),
            upstreams: table.pools.values().map(|pool| Upstream::new(pool)).collect(),
            certificates: Certificate::all(shared),
            problems: problems::all(),
            advice: advice::all(),
        }
    }
}

impl Certificate {
    pub fn all(shared: &SharedState) -> Vec<Self> {
        let all = shared.certificates.all().into_iter();
        all.map(|(source, it)| Self {
            name: it.name().to_owned(),
            expires_in_seconds: it.seconds_left(),
            source: source.to_owned(),
        })
        .collect()
    }
}

impl Route {
    pub fn new(route: &router::Route) -> Self {
        let spec = route.spec();
        let shares = route
            .targets
            .iter()
            .filter_map(|target| Some(Share { name: target.pool.as_ref()?.name.clone(), weight: target.weight }));
        let when = spec.when.iter().flat_map(|when| {
            (when.method.iter().map(|method| format!("method {}", method.0)))
                .chain(when.header.keys().map(|name| format!("header {}", name.as_str())))
                .chain(when.cookie.keys().map(|name| format!("cookie {name}")))
                .chain(when.query.keys().map(|name| format!("query {name}")))
        });
        let action = match &route.attributes.alias {
            Some(alias) => alias.noun,
            None if route.targets.len() > 1 || spec.split.is_some() => "split",
            None if spec.redirect.is_some() => "redirect",
            None if spec.respond.is_some() => "respond",
            None => "upstream",
        };
        Self {
            name: route.name.clone(),
            source: route.source.clone(),
            hosts: route.hosts.iter().map(ToString::to_string).collect(),
            path: spec.path_label(),
            when: when.collect(),
            action: action.to_owned(),
            auth: spec.login().map(str::to_owned),
            upstreams: shares.collect(),
        }
    }
}

impl Upstream {
    pub fn new(pool: &Pool) -> Self {
        let now = Instant::now();
        let backends = pool.backends.iter().zip(&pool.endpoints).enumerate().map(|(at, (backend, endpoint))| Backend {
            address: backend.address,
            task: endpoint.task.clone(),
            zone: endpoint.zone.clone(),
            revision: endpoint.revision.clone(),
            state: pool.state(at, now),
            ejection: pool.ejection(at, now).map(|(reason, evidence)| Ejection { reason, evidence }),
            standing_by: pool.is_standing_by(at, now),
            in_flight: backend.in_flight(),
            age_seconds: now.saturating_duration_since(backend.born).as_secs(),
        });
        Self { name: pool.name.clone(), asleep: pool.is_asleep(), backends: backends.collect() }
    }
}

impl fmt::Display for Overview {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.ready {
            writeln!(f, "Not ready: every request gets 503 until discovery has answered.\n")?;
        }
        writeln!(f, "Routes ({})", self.routes.len())?;
        self.routes.iter().try_for_each(|route| writeln!(f, "  {route}"))?;
        writeln!(f, "\nUpstreams ({})", self.upstreams.len())?;
        for upstream in &self.upstreams {
            let lack = if upstream.asleep { "  (asleep or starting)" } else { "  (no backend)" };
            writeln!(f, "  {}{}", upstream.name, if upstream.backends.is_empty() { lack } else { "" })?;
            upstream.backends.iter().try_for_each(|backend| writeln!(f, "    {backend}"))?;
        }
        if !self.certificates.is_empty() {
            writeln!(f, "\nCertificates ({})", self.certificates.len())?;
        }
        for Certificate { name, expires_in_seconds, source } in &self.certificates {
            writeln!(f, "  {name}  {} days left  [{source}]", expires_in_seconds.div_euclid(86_400))?;
        }
        if !self.advice.is_empty() {
            writeln!(f, "\nAdvice ({})", self.advice.len())?;
        }
        self.advice.iter().try_for_each(|advice| writeln!(f, "  {}: {}", advice.subject, advice.message))?;
        writeln!(f, "\nProblems ({})", self.problems.len())?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "  {}: {}", problem.subject, problem.message))
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", if self.hosts.is_empty() { "*".to_owned() } else { self.hosts.join(" ") }, self.path)?;
        if !self.when.is_empty() {
            write!(f, " when {}", self.when.join(", "))?;
        }
        self.auth.iter().try_for_each(|name| write!(f, " (login {name})"))?;
        let shares: Vec<_> =
            self.upstreams.iter().map(|share| format!("{} (weight {})", share.name, share.weight)).collect();
        match &self.upstreams[..] {
            [] => write!(f, " -> {}", self.action),
            [only] => write!(f, " -> {}", only.name),
            _ => write!(f, " -> {}", shares.join(", ")),
        }?;
        write!(f, "  [{}, from {}]", self.name, if self.source == "file" { "the file" } else { "tags" })
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<21} {:<16} {} in flight", self.address.to_string(), self.state.as_str(), self.in_flight)?;
        [&self.zone, &self.revision, &self.task].into_iter().flatten().try_for_each(|fact| write!(f, "  {fact}"))?;
        match &self.ejection {
            Some(Ejection { reason, evidence }) => write!(f, "  ({}: {evidence})", reason.as_str()),
            None if self.standing_by => f.write_str("  (standing by)"),
            None => Ok(()),
        }
    }
}
