//! `berthgate sidecar`: a container that is slow to stop, so that ECS signals the application later.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

use super::output::print;

/// A further SIGTERM does not shorten the wait. SIGINT ends it at once, for a person at a terminal.
pub async fn run(linger: Duration) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate()).context("cannot listen for SIGTERM")?;
    let mut interrupt = signal(SignalKind::interrupt()).context("cannot listen for SIGINT")?;
    print(format_args!("The sidecar is running, and will linger for {linger:?} after SIGTERM.\n"));
    let hold_back = async {
        terminate.recv().await;
        print(format_args!("The task is stopping. The application may go on serving for {linger:?}.\n"));
        tokio::time::sleep(linger).await;
    };
    tokio::select! {
        () = hold_back => {}
        _ = interrupt.recv() => {}
    }
    Ok(())
}
