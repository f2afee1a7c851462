//! A cookie that says only that its holder passed a login within the last day. It is an HS256 JWT, with the name and
//! the claim that mirage-ecs uses.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use serde_json::{Value, json};

use crate::config::Host;
use crate::telemetry::since_1970;

pub const NAME: &str = "mirage-ecs-auth";
const LIFETIME: u64 = 86_400;

/// The value of `Set-Cookie`.
pub fn issue(secret: &str, domain: &Host) -> String {
    let parts = [json!({"alg": "HS256", "typ": "JWT"}), json!({"expire_at": since_1970().as_secs() + LIFETIME})];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = URL_SAFE_NO_PAD.encode(hmac::sign(&key(secret), signed.as_bytes()));
    format!("{NAME}={signed}.{signature}; Domain={domain}; Path=/; Max-Age={LIFETIME}; Secure; HttpOnly; SameSite=Lax")
}

/// The token's header is not read: no other algorithm can be asked for.
pub fn is_valid(secret: &str, value: &[u8]) -> bool {
    let expiry = || {
        let (signed, signature) = str::from_utf8(value).ok()?.rsplit_once('.')?;
        hmac::verify(&key(secret), signed.as_bytes(), &URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
        serde_json::from_slice::<Value>(&URL_SAFE_NO_PAD.decode(signed.split_once('.')?.1).ok()?).ok()?["expire_at"]
            .as_f64()
    };
    expiry().is_some_and(|expiry| since_1970().as_secs_f64() < expiry)
}

fn key(secret: &str) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_cookie_opens_with_its_secret_only() {
        let sample = include_str!("../../tests/samples/preview-cookie-1.txt").trim().as_bytes();
        assert!(is_valid("sample secret", sample));
        assert!(!is_valid("another secret", sample));
    }
}
