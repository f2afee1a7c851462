//! An entry of `upgrades`.

use std::str::FromStr;

use super::values::from_text;

/// The name of a protocol in an `Upgrade` header, with its version if it has one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UpgradeProtocol(String);

from_text!(UpgradeProtocol "string");

impl UpgradeProtocol {
    pub fn matches(&self, offered: &[u8]) -> bool {
        self.0.as_bytes().eq_ignore_ascii_case(offered)
    }
}

impl FromStr for UpgradeProtocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_token = |part: &str| http::HeaderName::from_bytes(part.as_bytes()).is_ok();
        if !text.splitn(2, '/').all(is_token) {
            return Err(format!("`{text}` is not the name of a protocol, such as SPDY/3.1 or tcp"));
        }
        let name = text.split('/').next().unwrap_or_default().to_ascii_lowercase();
        if matches!(name.as_str(), "h2" | "h2c" | "http" | "tls") || name.starts_with("h2c-") {
            return Err(format!(
                "`{text}` would carry HTTP requests past every route's rules; for an HTTP/2 backend, set `protocol: h2c`"
            ));
        }
        Ok(Self(text.to_owned()))
    }
}
