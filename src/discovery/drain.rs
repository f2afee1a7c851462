//! The tag `berthgate.drain`, which takes a task out of service and leaves it running.

use aws_sdk_ecs::types::Tag;

use crate::config::tags;

pub const DRAIN_TAG: &str = "berthgate.drain";

pub fn is_drain_tag(key: &str) -> bool {
    key.trim().eq_ignore_ascii_case(DRAIN_TAG)
}

/// Whether these tags ask for a drain. The error names a tag that seems to, but cannot be read.
pub fn is_asked(tags: &[Tag]) -> Result<bool, String> {
    let mut outcome = Ok(false);
    for tag in tags {
        let key = tag.key().unwrap_or_default();
        let value = tag.value().unwrap_or_default().trim();
        if !is_drain_tag(key) {
            if value.eq_ignore_ascii_case("true") && tags::near_miss(key).is_some_and(|meant| meant == DRAIN_TAG) {
                outcome = Err(format!("the tag `{key}` is ignored; did you mean `{DRAIN_TAG}`?"));
            }
        } else if value.eq_ignore_ascii_case("true") {
            return Ok(true);
        } else if !value.eq_ignore_ascii_case("false") {
            outcome = Err(format!("{DRAIN_TAG} is `{value}`, so it is ignored; write true or false"));
        }
    }
    outcome
}
