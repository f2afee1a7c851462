//! The new revision of a deployment, as a part of a pool.

/// A new revision that is clearly worse than the old one, and gets only trial traffic.
#[derive(Debug, Clone, PartialEq)]
pub struct HeldRevision {
    /// `family:revision`, if it is known.
    pub revision: Option<String>,
    /// How it compares, as a phrase: `48% of its requests fail, against 0% for its peers`.
    pub evidence: String,
    /// It has gone on to fail its trials, so this is no passing fault and the deployment may be rolled back.
    pub confirmed: bool,
}
