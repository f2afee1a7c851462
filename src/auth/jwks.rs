//! A provider's key set. Only what a signature needs is read, so no other field can cost a key, and no key the others.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::DecodingKey;
use serde_json::Value;

use super::lenient;

const MOST_KEYS: usize = 100;

/// The keys that can verify a token, each with its id.
pub fn signing_keys(set: &Value) -> Vec<(Option<String>, DecodingKey)> {
    let keys = set["keys"].as_array().into_iter().flatten().filter(|key| key["use"] != "enc");
    keys.filter_map(|key| Some((lenient::text(&key["kid"]), public_key(key)?))).take(MOST_KEYS).collect()
}

fn public_key(key: &Value) -> Option<DecodingKey> {
    match (key["kty"].as_str()?, key["crv"].as_str()) {
        ("RSA", _) => Some(DecodingKey::from_rsa_raw_components(&number(&key["n"])?, &number(&key["e"])?)),
        ("EC", Some("P-256")) => point(key, 32),
        ("EC", Some("P-384")) => point(key, 48),
        ("OKP", Some("Ed25519")) => DecodingKey::from_ed_components(&URL_SAFE_NO_PAD.encode(bytes(&key["x"])?)).ok(),
        _ => None,
    }
}

/// `size` is that of a coordinate, in bytes.
fn point(key: &Value, size: usize) -> Option<DecodingKey> {
    let coordinate = |name: &str| {
        let digits = number(&key[name])?;
        let zeros = vec![0; size.checked_sub(digits.len())?];
        Some(URL_SAFE_NO_PAD.encode([zeros, digits].concat()))
    };
    DecodingKey::from_ec_components(&coordinate("x")?, &coordinate("y")?).ok()
}

/// Without leading zeros. Some providers add one for the sign, and some drop those that belong there.
fn number(value: &Value) -> Option<Vec<u8>> {
    let bytes = bytes(value)?;
    let first = bytes.iter().position(|byte| *byte != 0)?;
    Some(bytes[first..].to_vec())
}

/// Takes either alphabet of base64, with or without padding.
fn bytes(value: &Value) -> Option<Vec<u8>> {
    let text = value.as_str()?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(text).ok()
}
