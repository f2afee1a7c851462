//! Where the sample services run.

pub const CLUSTER: &str = "demo";
pub const NAMESPACE: &str = "demo.internal";
