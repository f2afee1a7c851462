//! A record of each call, for those who measure how a client paces itself.

use std::time::Instant;

use serde::Serialize;

use super::faults::Quota;

#[derive(Debug, Serialize)]
pub struct Call {
    /// Since the recording began.
    pub seconds: f64,
    pub access_key: String,
    /// As in IAM, such as `ecs:ListTasks`.
    pub name: String,
    /// It continues a listing.
    pub is_next_page: bool,
    pub quota: Option<Quota>,
    /// The code with which it was refused.
    pub error: Option<&'static str>,
}

pub(super) struct Journal {
    began: Instant,
    calls: Vec<Call>,
}

impl Journal {
    pub fn begin() -> Self {
        Self { began: Instant::now(), calls: Vec::new() }
    }

    pub fn take(&mut self) -> Vec<Call> {
        std::mem::take(&mut self.calls)
    }

    pub fn record(&mut self, name: String, authorization: &str, body: &str, error: Option<&'static str>) {
        let credential = authorization.split_once("Credential=").unwrap_or_default().1;
        self.calls.push(Call {
            seconds: self.began.elapsed().as_secs_f64(),
            access_key: credential.split('/').next().unwrap_or_default().to_owned(),
            is_next_page: body.contains("\"nextToken\""),
            quota: Quota::of(&name),
            name,
            error,
        });
    }
}
