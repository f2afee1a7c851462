//! Where certificates come from.

use schemars::JsonSchema;
use serde::Deserialize;

use super::checks::check_zone;
use super::fault::refuse;
use super::{CaFile, Fault, Host};

/// The files are read again when they change.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CertificateFiles {
    /// The certificate and its chain.
    pub cert_file: String,
    /// Its key: PKCS#1, PKCS#8 or SEC1. Default: in `cert_file`.
    pub key_file: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Acme {
    /// Names and `*.suffix`es to get certificates for. Routed hosts under a suffix get one too, if they need it.
    pub domains: Vec<Host>,
    /// Where the CA can reach you.
    pub email: Option<String>,
    /// Default: `dns-01` with a `zone_id`, else `http-01`.
    pub challenge: Option<Challenge>,
    /// The CA. Default: Let's Encrypt.
    pub directory: Option<String>,
    /// PEM certificates to trust for `directory`, in place of the system's.
    pub ca_file: Option<CaFile>,
    /// The Route 53 hosted zone, for `dns-01`.
    pub zone_id: Option<String>,
    /// `ssm:/name`, to keep the account's key there and not in `state`. It is made if it is missing.
    pub account_key: Option<String>,
    /// An SNS topic that is told of each success and failure.
    pub notify: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Challenge {
    #[serde(rename = "dns-01")]
    Dns01,
    #[serde(rename = "http-01")]
    Http01,
}

impl Acme {
    pub fn directory(&self) -> &str {
        self.directory.as_deref().unwrap_or("https://acme-v02.api.letsencrypt.org/directory")
    }

    /// The zone for `dns-01`; `None` for `http-01`.
    pub fn zone(&self) -> Option<&str> {
        if self.challenge == Some(Challenge::Http01) { None } else { self.zone_id.as_deref() }
    }

    /// The SSM parameter of the account's key.
    pub fn key_parameter(&self) -> Option<&str> {
        self.account_key.as_deref()?.strip_prefix("ssm:")
    }

    pub fn covers(&self, host: &Host) -> bool {
        self.domains.iter().any(|domain| domain.covers(host))
    }

    pub(super) fn check(&self) -> Result<(), Fault> {
        let wildcard = self.domains.iter().any(|domain| domain.suffix().is_some());
        let is_topic = |arn: &String| matches!(arn.split(':').collect::<Vec<_>>()[..], ["arn", _, "sns", _, _, _]);
        if self.domains.is_empty() {
            return Err(Fault::new("`domains` is missing; add it"));
        }
        if self.zone_id.is_none() && self.challenge.map_or(wildcard, |challenge| challenge == Challenge::Dns01) {
            return Err(Fault::new(
                "a wildcard or `dns-01` needs `zone_id`; `challenge: http-01` orders each routed host instead",
            ));
        }
        if !self.directory().starts_with("https://") || self.directory().parse::<http::Uri>().is_err() {
            return refuse("directory", "write the CA's https:// URL");
        }
        if self.email.as_ref().is_some_and(|email| !email.contains('@') || email.contains([' ', ','])) {
            return refuse("email", "write one address, like ops@example.com");
        }
        if self.account_key.is_some() && self.key_parameter().is_none_or(str::is_empty) {
            return refuse("account_key", "write ssm:/name, or leave it out to keep the key in `state`");
        }
        if !self.notify.iter().all(is_topic) {
            return refuse("notify", "write arn:aws:sns:REGION:ACCOUNT:NAME");
        }
        self.zone_id.as_deref().map_or(Ok(()), |id| check_zone("zone_id", id))
    }
}
