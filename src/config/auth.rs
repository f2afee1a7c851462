//! `auth`: the logins that routes can ask for.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{refuse, suggest};
use super::{Fault, HeaderName, Host, Secret, Span};

/// The name by which a route says that it is open.
pub const OPEN: &str = "none";

/// Give one of `oidc`, `jwt`, `alb`, `basic`, `token` and `any`.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Auth {
    /// A browser login at an OpenID Connect provider, such as Cognito.
    pub oidc: Option<Oidc>,
    /// Bearer tokens.
    pub jwt: Option<Jwt>,
    /// The headers of an ALB in front that does the login.
    pub alb: Option<Alb>,
    pub basic: Option<Basic>,
    /// One fixed header value.
    pub token: Option<Token>,
    /// Other logins, of which one must pass. The last tells those who fail what to do.
    pub any: Option<Vec<String>>,
    /// Who gets in; one match is enough. Default: whoever logs in.
    pub allow: Option<Allow>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Oidc {
    pub issuer: String,
    pub client_id: String,
    /// Leave it out for a public client.
    pub client_secret: Option<Secret>,
    /// At least 32 random characters, the same on every replica. Of several, the first seals and all open.
    pub session_secret: Vec<Secret>,
    /// Default: `openid` and `email`.
    pub scopes: Option<Vec<String>>,
    /// The one host whose `/oauth2/idpresponse` the provider knows, as `host[:port]`. Needs `cookie_domain`.
    pub callback_host: Option<String>,
    /// One login then holds for every host under it.
    pub cookie_domain: Option<Host>,
    /// How long a login lasts at most. Default: 7 days.
    pub session_ttl: Option<Span>,
    /// The load balancer's ARN that `x-amzn-oidc-data` names. Default: a made-up one.
    pub signer: Option<String>,
    /// Use Cognito's form of logout. Default: if the issuer is Cognito's.
    pub cognito_logout: Option<bool>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Jwt {
    pub issuer: String,
    /// A token's `aud`, or its `client_id` if it has none, must be one of these.
    pub audience: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Alb {
    /// The ALB's ARN.
    pub signer: String,
    /// Where its keys are, by id. Default: AWS's address for the signer's region.
    pub keys_url: Option<String>,
}

/// Give `users_file`, or `user` and `password`.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Basic {
    /// An htpasswd file.
    pub users_file: Option<String>,
    pub user: Option<String>,
    pub password: Option<Secret>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Token {
    pub header: HeaderName,
    pub value: Secret,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Allow {
    pub groups: Vec<String>,
    /// Only an address that the provider has verified counts.
    pub emails: Vec<String>,
    pub email_domains: Vec<Host>,
    /// Any claim that is text, verified or not.
    pub claims: Vec<ClaimRule>,
}

/// Give one of `exact` and `suffix`.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ClaimRule {
    pub name: String,
    pub exact: Option<String>,
    pub suffix: Option<String>,
}

impl Auth {
    pub(super) fn secrets(&mut self) -> impl Iterator<Item = (&'static str, &mut Secret)> {
        let oidc = self.oidc.iter_mut().flat_map(|oidc| {
            let client = oidc.client_secret.iter_mut().map(|secret| ("auth: client_secret", secret));
            client.chain(oidc.session_secret.iter_mut().map(|secret| ("auth: session_secret", secret)))
        });
        oidc.chain(self.token.iter_mut().map(|token| ("auth: token.value", &mut token.value)))
            .chain(self.basic.iter_mut().filter_map(|basic| Some(("auth: basic.password", basic.password.as_mut()?))))
    }

    /// Run it again once the secrets are fetched.
    pub fn check(&self, name: &str, logins: &BTreeMap<String, Auth>) -> Result<(), Fault> {
        if name.eq_ignore_ascii_case(OPEN)
            || !(1..=64).contains(&name.len())
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        {
            return Err(Fault::new("a name is 1 to 64 letters, digits, `-` and `_`, and is not `none`"));
        }
        let kinds = [
            self.oidc.is_some(),
            self.jwt.is_some(),
            self.alb.is_some(),
            self.basic.is_some(),
            self.token.is_some(),
            self.any.is_some(),
        ];
        if kinds.iter().filter(|given| **given).count() != 1 {
            return Err(Fault::new("give exactly one of `oidc`, `jwt`, `alb`, `basic`, `token` and `any`"));
        }
        let is_plain = |name: &String| logins.get(name).is_some_and(|member| member.any.is_none());
        self.any.iter().flatten().try_for_each(|name| known_login("any", Some(name), logins))?;
        if self.any.as_ref().is_some_and(|names| names.is_empty() || !names.iter().all(is_plain)) {
            return refuse("any", "name one or more logins of the other kinds");
        }
        match &self.basic {
            None | Some(Basic { users_file: Some(_), user: None, password: None }) => {}
            Some(Basic { users_file: None, user: Some(user), password: Some(_) })
                if !user.is_empty() && !user.contains(':') => {}
            Some(_) => return refuse("basic", "give `users_file`, or a `user` without a colon and a `password`"),
        }
        match &self.allow {
            Some(_) if self.basic.is_some() || self.token.is_some() || self.any.is_some() => {
                return refuse("allow", "this kind of login has no groups or addresses");
            }
            Some(allow) if *allow == Allow::default() => {
                return refuse("allow", "it names nobody; add `groups`, `emails`, `email_domains` or `claims`");
            }
            Some(allow) if !allow.claims.iter().all(ClaimRule::is_sound) => {
                return refuse("allow.claims", "give each a `name`, and one of `exact` and `suffix` that is not empty");
            }
            Some(allow) if self.alb.is_some() && !allow.groups.is_empty() => {
                return refuse("allow.groups", "an ALB signs no groups; allow by address, or use `oidc`");
            }
            _ => {}
        }
        if let Some(jwt) = &self.jwt {
            trusted_url("jwt.issuer", &jwt.issuer)?;
            if jwt.audience.is_empty() {
                return refuse("jwt.audience", "the list is empty; name the audience or the client id");
            }
        }
        if let Some(alb) = &self.alb {
            alb.keys_url.iter().try_for_each(|url| trusted_url("alb.keys_url", url))?;
            if alb.region().is_none() {
                return refuse(
                    "alb.signer",
                    "write arn:aws:elasticloadbalancing:REGION:ACCOUNT:loadbalancer/app/NAME/ID",
                );
            }
        }
        self.oidc.iter().try_for_each(Oidc::check).map_err(|fault| fault.under("oidc"))
    }
}

impl ClaimRule {
    fn is_sound(&self) -> bool {
        self.exact.as_ref().xor(self.suffix.as_ref()).is_some_and(|text| !text.is_empty())
    }
}

impl Oidc {
    fn check(&self) -> Result<(), Fault> {
        trusted_url("issuer", &self.issuer)?;
        if self.session_secret.is_empty()
            || self.session_secret.iter().filter_map(Secret::reveal).any(|it| it.len() < 32)
        {
            return refuse(
                "session_secret",
                "it needs at least 32 characters; make one with `openssl rand -base64 32`",
            );
        }
        if self.cookie_domain.as_ref().is_some_and(|domain| domain.suffix().is_some()) {
            return refuse("cookie_domain", "leave out the `*.`");
        }
        match self.callback_host.as_ref().map(|host| host.parse::<super::Server>()) {
            Some(Err(cause)) => refuse("callback_host", cause),
            Some(Ok(server)) if self.cookie_domain.is_none() || !self.serves(&server.host) => {
                refuse("callback_host", "it needs a `cookie_domain` that covers it and the guarded hosts")
            }
            _ => Ok(()),
        }
    }

    /// Whether its cookies reach `host`.
    pub fn serves(&self, host: &str) -> bool {
        let under = |domain: &Host| {
            host.strip_suffix(domain.as_str()).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        };
        self.cookie_domain.as_ref().is_none_or(under)
    }
}

impl Alb {
    pub fn region(&self) -> Option<&str> {
        let plain = |region: &str| {
            !region.is_empty() && region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        match self.signer.split(':').collect::<Vec<_>>()[..] {
            ["arn", _, "elasticloadbalancing", region, _, _] if plain(region) => Some(region),
            _ => None,
        }
    }
}

/// Keys and tokens travel over this, so it is HTTPS, or stays on this machine.
pub fn is_trusted_url(text: &str) -> bool {
    url::Url::parse(text).is_ok_and(|url| match url.host() {
        Some(_) if url.scheme() == "https" => true,
        Some(url::Host::Domain(name)) => url.scheme() == "http" && name == "localhost",
        Some(url::Host::Ipv4(ip)) => url.scheme() == "http" && ip.is_loopback(),
        Some(url::Host::Ipv6(ip)) => url.scheme() == "http" && ip.is_loopback(),
        None => false,
    })
}

fn trusted_url(key: &str, text: &str) -> Result<(), Fault> {
    if is_trusted_url(text) { Ok(()) } else { refuse(key, "write an https:// URL; http:// is only for loopback") }
}

pub(super) fn known_login(key: &str, name: Option<&str>, logins: &BTreeMap<String, Auth>) -> Result<(), Fault> {
    let name = name.map(str::trim).filter(|name| !name.eq_ignore_ascii_case(OPEN));
    match name.filter(|name| !logins.contains_key(*name)) {
        Some(name) => {
            refuse(key, format!("there is no login `{name}`; {}", suggest(name, logins.keys().map(String::as_str))))
        }
        None => Ok(()),
    }
}
