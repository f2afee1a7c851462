//! The cookie that keeps a browser on one backend.
//!
//! Its value is `1.` and a signature of the upstream, the task and the address. So every replica
//! with the same secret makes the same value, and the value reveals no address.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::{digest, hmac};

use super::backend::Endpoint;
use crate::config::{Scheme, Sticky};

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

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn position(&self, value: &[u8]) -> Option<usize> {
        self.positions.get(value).copied()
    }

    pub fn set_cookie(&self, position: usize, sent: Option<&[u8]>, scheme: Scheme) -> Option<String> {
        let value = self.values.get(position).filter(|value| Some(value.as_bytes()) != sent)?;
        let max_age = self.max_age.map(|seconds| format!("; Max-Age={seconds}")).unwrap_or_default();
        let secure = if scheme == Scheme::Https { "; Secure" } else { "" };
        Some(format!("{}={value}; Path=/; HttpOnly; SameSite=Lax{max_age}{secure}", self.name))
    }
}
