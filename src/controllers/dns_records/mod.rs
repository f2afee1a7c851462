//! Records in Route 53 that follow running tasks.

pub mod ownership;
pub mod tasks;
