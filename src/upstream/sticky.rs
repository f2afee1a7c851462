//! The cookie that keeps a browser on one backend.
//!
//! Its value is `1.` and a signature of the upstream, the task and the address. So every replica
//! with the same secret makes the same value, and the value reveals no address.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{digest, hmac};

use super::{Endpoint, Lease, Pool};
use crate::config::Sticky;

pub(super) struct Cookies {
    name: String,
    max_age: Option<u64>,
    values: Vec<String>,
    positions: HashMap<Vec<u8>, usize>,
}

impl Cookies {
    pub fn new(spec: &Sticky, upstream: &str, endpoints: &[Endpoint], key: &hmac::Key) -> Self {
        let value = |endpoint: &Endpoint| {
            let signed = format!("{upstream}\n{}\n{}", endpoint.task.as_deref().unwrap_or_default(), endpoint.address);
            format!("1.{}", URL_SAFE_NO_PAD.encode(&hmac::sign(key, signed.as_bytes()).as_ref()[..18]))
        };
        let values: Vec<_> = endpoints.iter().map(value).collect();
        let own_name = || {
            let digest = digest::digest(&digest::SHA256, upstream.as_bytes());
            format!("berthgate_{}", URL_SAFE_NO_PAD.encode(&digest.as_ref()[..6]))
        };
        Self {
            name: spec.cookie.clone().unwrap_or_else(own_name),
            max_age: spec.ttl.map(|ttl| ttl.0.as_secs().max(1)),
            positions: values.iter().enumerate().map(|(at, value)| (value.clone().into_bytes(), at)).collect(),
            values,
        }
    }
}

impl Pool {
    pub fn cookie_name(&self) -> Option<&str> {
        self.cookies.as_ref().map(|cookies| cookies.name.as_str())
    }

    /// The position of the backend that a cookie's value stands for.
    pub fn stuck(&self, value: &[u8]) -> Option<usize> {
        self.cookies.as_ref()?.positions.get(value).copied()
    }

    /// The `Set-Cookie` value for a response from `lease`, unless the client `sent` that cookie.
    pub fn set_cookie(&self, lease: &Lease, sent: Option<&[u8]>, secure: bool) -> Option<String> {
        let cookies = self.cookies.as_ref()?;
        let value = cookies.values.get(lease.at).filter(|value| Some(value.as_bytes()) != sent)?;
        let max_age = cookies.max_age.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
        let secure = if secure { "; Secure" } else { "" };
        Some(format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{max_age}{secure}", cookies.name))
    }
}
