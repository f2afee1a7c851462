//! The cookie that keeps a browser on one backend.
//!
//! Its value is `1.` and a signature of the upstream, the task and the address. So every replica
//! with the same secret makes the same value, and the value reveals no address.
//!
//! Upstreams that are given one name for their cookie would overwrite each other's on a host that they share. So each
//! of them also keeps the value in a backup cookie, whose name is its own.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{digest, hmac};

use super::backend::Endpoint;
use crate::config::{Scheme, Sticky};
use crate::http::Request;

pub(super) struct Cookies {
    name: String,
    backup_name: String,
    /// Another upstream's cookie has the same `name`.
    pub shares_name: bool,
    max_age: Option<u64>,
    values: Vec<String>,
    positions: HashMap<Vec<u8>, usize>,
}

/// The sticky cookies of a request that stand for one of an upstream's backends. Others count as absent.
#[derive(Default)]
pub struct SentCookies {
    main: Option<Vec<u8>>,
    backup: Option<Vec<u8>>,
}

impl SentCookies {
    /// The main cookie goes first, since a replica that knows no backup changes only that.
    pub fn value(&self) -> Option<&[u8]> {
        self.main.as_deref().or(self.backup.as_deref())
    }
}

impl Cookies {
    pub fn new(spec: &Sticky, upstream: &str, endpoints: &[Endpoint], key: &hmac::Key) -> Self {
        let value = |endpoint: &Endpoint| {
            let signed = format!("{upstream}\n{}\n{}", endpoint.task.as_deref().unwrap_or_default(), endpoint.address);
            format!("1.{}", URL_SAFE_NO_PAD.encode(&hmac::sign(key, signed.as_bytes()).as_ref()[..18]))
        };
        let values: Vec<_> = endpoints.iter().map(value).collect();
        let digest = digest::digest(&digest::SHA256, upstream.as_bytes());
        let suffix = URL_SAFE_NO_PAD.encode(&digest.as_ref()[..6]);
        let name = spec.cookie.clone().unwrap_or_else(|| format!("berthgate_{suffix}"));
        Self {
            backup_name: format!("{name}_{suffix}"),
            name,
            shares_name: false,
            max_age: spec.ttl.map(|ttl| ttl.0.as_secs().max(1)),
            positions: values.iter().enumerate().map(|(at, value)| (value.clone().into_bytes(), at)).collect(),
            values,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn position(&self, value: &[u8]) -> Option<usize> {
        self.positions.get(value).copied()
    }

    pub fn read(&self, request: &Request<'_>) -> SentCookies {
        let valid = |name| request.cookie(name).filter(|value| self.position(value).is_some()).map(<[u8]>::to_vec);
        SentCookies { main: valid(&self.name), backup: valid(&self.backup_name) }
    }

    /// The `Set-Cookie` values that tie a client to the backend at `position`. A cookie with a lifetime is renewed by
    /// every response, so that it runs out only while the client is away.
    pub fn set_cookies(&self, position: usize, sent: &SentCookies, scheme: Scheme) -> Vec<String> {
        let Some(value) = self.values.get(position) else { return Vec::new() };
        let main_fits = sent.main.as_deref() == Some(value.as_bytes());
        let backup_fits = sent.backup.as_deref() == Some(value.as_bytes());
        let renews = self.max_age.is_some();
        // While the backup holds the client, the main cookie is left to the upstream that set it last.
        let held_by_backup = self.shares_name && backup_fits && sent.main.is_none();

        let mut cookies = Vec::new();
        if (renews || !main_fits) && !held_by_backup {
            cookies.push(self.line(&self.name, value, scheme));
        }
        if (renews || !backup_fits) && self.shares_name {
            cookies.push(self.line(&self.backup_name, value, scheme));
        }
        cookies
    }

    fn line(&self, name: &str, value: &str, scheme: Scheme) -> String {
        let max_age = self.max_age.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
        let secure = if scheme == Scheme::Https { "; Secure" } else { "" };
        format!("{name}={value}; Path=/; HttpOnly; SameSite=Lax{max_age}{secure}")
    }
}
