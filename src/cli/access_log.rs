//! Keeps the access log open, at the start and across reloads.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::mpsc;

use super::config_source::Loaded;
use crate::telemetry::{self, ACCESS_LOG, problems};

const RETRY: Duration = Duration::from_secs(1);

pub struct AccessLog {
    target: String,
    is_open: bool,
}

impl AccessLog {
    /// A pipe's reader may start later than berthgate, so its absence is a problem and not an error.
    pub async fn start(target: &str) -> Result<Self> {
        let mut log = Self { target: target.to_owned(), is_open: false };
        match telemetry::open_access_log(target).await {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                return Err(error).with_context(|| format!("access_log: cannot open {target}"));
            }
            opened => log.report(opened),
        }
        if !log.is_open {
            ACCESS_LOG.queue_until_directed();
        }
        Ok(log)
    }

    /// Opens the log anew for each configuration, and then passes that on. One that fails to open is tried again.
    pub async fn follow(mut self, mut loaded: mpsc::Receiver<Loaded>, reloads: mpsc::Sender<Loaded>) {
        loop {
            let next = tokio::select! {
                Some(next) = loaded.recv() => Some(next),
                () = tokio::time::sleep(RETRY), if !self.is_open => None,
                else => return,
            };
            if let Some(next) = &next {
                self.target.clone_from(&next.config.access_log);
            }
            let opened = telemetry::open_access_log(&self.target).await;
            self.report(opened);
            if let Some(next) = next {
                _ = reloads.send(next).await;
            }
        }
    }

    fn report(&mut self, opened: io::Result<()>) {
        self.is_open = opened.is_ok();
        problems::outcome("access_log", &opened.map_err(|error| format!("cannot open {}: {error}", self.target)));
    }
}
