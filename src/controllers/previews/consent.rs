//! Which launch a request may replace or stop.
//!
//! The page's list can be out of date, so each of its forms names the launch that its user has agreed to lose. That is
//! compared with what ECS lists, under the preview's lock.

use std::sync::Arc;

use super::error::{Error, Result};
use super::fields::Fields;
use super::task_cache::Entry;
use crate::config::Previews;
use crate::discovery::short_name;

/// The form's field. No parameter can have this name.
pub const FIELD: &str = "page[confirmed]";
/// Its value until the user has been asked.
pub const NOTHING: &str = "nothing";

#[derive(PartialEq)]
pub enum Consent {
    /// Whatever runs. The API and scripts are never asked.
    Any,
    /// The launch with this [`label`], and those before it.
    UpTo(String),
}

impl Consent {
    pub fn of_form(fields: &Fields) -> Self {
        fields.one(FIELD).map_or(Self::Any, |label| Self::UpTo(label.to_owned()))
    }

    /// `running` holds a preview's tasks, the newest first.
    pub fn covers(&self, running: &[Arc<Entry>], spec: &Previews) -> Result<()> {
        let (Self::UpTo(confirmed), Some(newest)) = (self, running.first()) else { return Ok(()) };
        if *confirmed == label(newest) {
            return Ok(());
        }
        let mut description = format!("{} is running. It was launched {}, with:\n", newest.member.name, newest.age());
        for (name, value) in newest.shown_parameters(spec) {
            description += &format!("\n{name}: {value}");
        }
        for entry in running.iter().filter(|entry| entry.member.launch == newest.member.launch) {
            description += &format!("\ntask definition: {}", short_name(entry.definition()));
        }
        Err(Error::Unconfirmed { launch: label(newest), description })
    }
}

/// Names the launch of a task. One of mirage-ecs names no launch, so its own id stands for that.
pub fn label(entry: &Entry) -> String {
    match entry.member.launch {
        (0, 0) => entry.id().to_owned(),
        (time, random) => format!("{time}-{random}"),
    }
}
