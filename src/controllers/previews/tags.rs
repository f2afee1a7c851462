//! What marks a task as a preview's: its tags, and the launch that its `startedBy` names.

use aws_sdk_ecs::types as sdk;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;

use crate::discovery::{Membership, millis, service_of};

pub const MANAGED_BY: (&str, &str) = ("ManagedBy", "Mirage");
pub const NAME_TAG: &str = "Subdomain";

/// `None` for a task that is no preview's. A task of mirage-ecs names no launch, so it counts as the oldest.
pub fn membership(task: &sdk::Task) -> Option<Membership> {
    let tag = |key| task.tags().iter().find(|tag| tag.key() == Some(key))?.value();
    if tag(MANAGED_BY.0) != Some(MANAGED_BY.1) || service_of(task).is_some() {
        return None;
    }
    let written = tag(NAME_TAG)?;
    let decoded = URL_SAFE.decode(written).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let mut names = decoded.into_iter().chain([written.to_owned()]).map(|name| name.to_ascii_lowercase());
    let name = names.find(|name| is_valid_name(name))?;
    let (launch, size) = task.started_by().and_then(parse_started_by).unwrap_or_default();
    Some(Membership { name, launch, size, created: millis(task.created_at()) })
}

pub fn is_valid_name(name: &str) -> bool {
    let fits = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"-*?[]".contains(&byte);
    (1..=63).contains(&name.len()) && name.bytes().all(fits)
}

pub fn is_pattern(name: &str) -> bool {
    name.contains(['*', '?', '['])
}

/// The `startedBy` of each task of a launch.
pub fn started_by((time, random): (u64, u16), size: usize) -> String {
    format!("berthgate/{time}-{random}/{size}")
}

fn parse_started_by(text: &str) -> Option<((u64, u16), usize)> {
    let (id, size) = text.strip_prefix("berthgate/")?.split_once('/')?;
    let (time, random) = id.split_once('-')?;
    Some(((time.parse().ok()?, random.parse().ok()?), size.parse().ok()?))
}
