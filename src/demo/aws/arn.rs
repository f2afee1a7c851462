//! The stand-in's region and account.

/// The region in every ARN.
pub const REGION: &str = "eu-west-1";

pub const ACCOUNT: &str = "123456789012";

pub fn arn(service: &str, resource: &str) -> String {
    format!("arn:aws:{service}:{REGION}:{ACCOUNT}:{resource}")
}
