//! Work that outlives the request that began it.

use super::error::{Error, Result};

/// Runs `work` to its end even if the client goes away, so that no launch is left half done.
pub async fn detached(work: impl Future<Output = Result<()>> + Send + 'static) -> Result<()> {
    tokio::spawn(work).await.unwrap_or_else(|error| Err(Error::Failed(error.to_string())))
}
