//! Who got in, and who may.

use serde_json::{Map, Value};

use super::{Answer, lenient};
use crate::config::Allow;

pub type Claims = Map<String, Value>;

/// The headers that tell the backend who it is.
#[derive(Default)]
pub struct Identity {
    pub headers: Vec<(&'static str, String)>,
}

impl Identity {
    /// A provider's text becomes a header here, so it must not hold a line break.
    pub fn new(subject: &str, access_token: Option<&str>, data: Option<&str>) -> Result<Self, Answer> {
        let named = [
            ("x-amzn-oidc-identity", Some(subject)),
            ("x-amzn-oidc-accesstoken", access_token),
            ("x-amzn-oidc-data", data),
        ];
        let headers: Vec<_> = named.into_iter().filter_map(|(name, value)| Some((name, value?.to_owned()))).collect();
        if headers.iter().any(|(_, value)| value.is_empty() || value.contains(char::is_control)) {
            Err(Answer::Forbidden("the login names no usable identity"))
        } else {
            Ok(Self { headers })
        }
    }
}

/// Drops the claims that are `null`, and makes text of a `sub` that is a number.
pub fn tidy(claims: &mut Claims) {
    claims.retain(|_, value| !value.is_null());
    if let Some(subject) = claims.get("sub").and_then(lenient::text) {
        claims.insert("sub".to_owned(), subject.into());
    }
}

pub fn text<'a>(claims: &'a Claims, name: &str) -> Option<&'a str> {
    claims.get(name)?.as_str()
}

/// A claim that may be one string or a list of them.
pub fn list<'a>(claims: &'a Claims, name: &str) -> impl Iterator<Item = &'a str> {
    let value = claims.get(name);
    value
        .and_then(Value::as_array)
        .map_or(value.map_or(&[][..], std::slice::from_ref), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
}

pub fn admit(allow: Option<&Allow>, claims: &Claims) -> Result<(), Answer> {
    let Some(allow) = allow else { return Ok(()) };
    // Cognito gives this as a string.
    let verified = claims.get("email_verified").is_some_and(lenient::is_true);
    let address = if verified { text(claims, "email") } else { None };
    let domain = address.and_then(|address| address.rsplit_once('@')).map(|(_, domain)| domain.to_ascii_lowercase());
    let in_domain = |domain: String| {
        allow
            .email_domains
            .iter()
            .any(|own| own.as_str() == domain || own.suffix().is_some_and(|it| domain.ends_with(it)))
    };
    let admitted = list(claims, "cognito:groups")
        .chain(list(claims, "groups"))
        .any(|group| allow.groups.iter().any(|own| own == group))
        || address.is_some_and(|address| allow.emails.iter().any(|own| own.trim().eq_ignore_ascii_case(address)))
        || domain.is_some_and(in_domain)
        || allow.claims.iter().any(|rule| {
            text(claims, &rule.name).is_some_and(|value| {
                rule.exact.as_deref() == Some(value) || rule.suffix.as_ref().is_some_and(|end| value.ends_with(end))
            })
        });
    if admitted { Ok(()) } else { Err(Answer::Forbidden("this account may not use this route")) }
}
