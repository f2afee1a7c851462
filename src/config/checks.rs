//! Checks of single values that several sections share.

use super::fault::refuse;
use super::{Fault, Span, Timeouts};

pub fn aws_name(key: &str, name: &str) -> Result<(), Fault> {
    if name.is_empty() || name.contains(|c: char| c.is_whitespace() || c == ',') {
        return refuse(key, "a name cannot be empty or hold a space or a comma; write several as a list");
    }
    Ok(())
}

pub fn timeouts(set: Timeouts) -> Result<(), Fault> {
    not_zero("timeouts.connect", set.connect)?;
    not_zero("timeouts.response", set.response)?;
    not_zero("timeouts.idle", set.idle)
}

pub fn not_zero(key: &str, span: Option<Span>) -> Result<(), Fault> {
    match span {
        Some(span) if span.0.is_zero() => refuse(key, "a limit of zero would fail every time; use a longer one"),
        _ => Ok(()),
    }
}

pub fn check_zone(key: &str, id: &str) -> Result<(), Fault> {
    if !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric()) {
        Ok(())
    } else {
        refuse(key, "write the hosted zone's id alone, like Z0123456789ABCDEFGHIJ")
    }
}
