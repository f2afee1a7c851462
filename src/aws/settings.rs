//! Runs the SDK's search for settings and credentials away from the control thread, since it reads files as it goes.

use std::io;
use std::path::Path;

use aws_credential_types::provider::error::CredentialsError;
use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider, future};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::net::files;

/// A provider of credentials that may read a profile or a token file.
#[derive(Debug)]
pub struct OffThread(pub SharedCredentialsProvider);

impl ProvideCredentials for OffThread {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        let provider = self.0.clone();
        future::ProvideCredentials::new(async move {
            let found = off_thread(async move { provider.provide_credentials().await }).await;
            found.map_err(CredentialsError::provider_error)?
        })
    }
}

/// Runs `search` on another thread, under the deadline of a file operation.
pub async fn off_thread<T: Send + 'static>(search: impl Future<Output = T> + Send + 'static) -> io::Result<T> {
    let runtime = Handle::current();
    // The search ends with its caller, so that it never outlives the runtime whose timers it uses.
    let (_waiting, abandoned) = oneshot::channel::<()>();
    let search = async move {
        tokio::select! {
            biased;
            _ = abandoned => Err(io::ErrorKind::Interrupted.into()),
            found = search => Ok(found),
        }
    };
    // Only the SDK knows which files it reads, so they all count as one.
    files::unblock(move || files::run(Path::new("aws/settings"), move || runtime.block_on(search))).await
}
