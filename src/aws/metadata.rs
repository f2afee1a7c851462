//! What ECS tells a task about itself.

use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use crate::http::fetch::Fetcher;

#[derive(Deserialize)]
pub struct OwnTask {
    #[serde(rename = "AvailabilityZone")]
    pub zone: Option<String>,
    #[serde(rename = "Cluster")]
    pub cluster: Option<String>,
    #[serde(rename = "TaskARN")]
    pub arn: Option<String>,
}

/// `None` outside ECS, or if the answer takes too long.
pub async fn own_task() -> Option<OwnTask> {
    let base = std::env::var("ECS_CONTAINER_METADATA_URI_V4").or_else(|_| std::env::var("ECS_CONTAINER_METADATA_URI"));
    let request = http::Request::get(format!("{}/task", base.ok()?)).body(bytes::Bytes::new()).ok()?;
    let fetcher = Fetcher::new(Arc::new(rustls::RootCertStore::empty()), Duration::from_secs(2));
    serde_json::from_slice(fetcher.send(request).await.ok()?.body()).ok()
}
