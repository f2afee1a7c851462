//! A login's judgement of one request.

use std::pin::Pin;
use std::sync::Arc;

use super::{Answer, Identity};

pub type Work = Pin<Box<dyn Future<Output = Verdict> + Send>>;

pub enum Verdict {
    /// With the `Set-Cookie` values for the response.
    Pass(Arc<Identity>, Vec<String>),
    Answer(Answer),
    Later(Work),
}

impl From<Answer> for Verdict {
    fn from(answer: Answer) -> Self {
        Self::Answer(answer)
    }
}
