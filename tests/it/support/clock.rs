//! A proxy whose clock stands still, and moves only when the test says so. It needs libfaketime.

use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Proxy, Setup};

/// Starting and reloading take less than this, so the clock never goes back when it stops.
const STOPS_AT: u32 = 60;

pub struct Clock {
    directory: TempDir,
    /// Seconds since the proxy started.
    seconds: u32,
    process: Option<u32>,
}

impl Clock {
    /// Starts a proxy. Its clock runs until [`Self::stop`].
    pub async fn start(setup: Setup) -> (Self, Proxy) {
        let mut clock = Self { directory: tempfile::tempdir().unwrap(), seconds: 0, process: None };
        clock.write("@2030-01-01 00:00:00");
        let setup = setup
            .env("LD_PRELOAD", library().display())
            .env("FAKETIME_TIMESTAMP_FILE", clock.file().display())
            .env("FAKETIME_NO_CACHE", 1)
            .env("FAKETIME_DONT_FAKE_MONOTONIC", 0);
        let proxy = setup.start().await;
        clock.process = Some(proxy.id());
        (clock, proxy)
    }

    pub async fn stop(&mut self, proxy: &Proxy) {
        self.advance(proxy, STOPS_AT).await;
    }

    /// Moves the stopped clock. When this returns, the worker has fired the timers that are due.
    pub async fn advance(&mut self, proxy: &Proxy, seconds: u32) {
        run_worker(proxy).await;
        self.seconds += seconds;
        self.write(&format!(
            "2030-01-01 {:02}:{:02}:{:02}",
            self.seconds / 3600,
            self.seconds / 60 % 60,
            self.seconds % 60
        ));
        run_worker(proxy).await;
    }

    fn file(&self) -> PathBuf {
        self.directory.path().join("time")
    }

    fn write(&self, time: &str) {
        let next = self.directory.path().join("next");
        std::fs::write(&next, time).unwrap();
        std::fs::rename(next, self.file()).unwrap();
    }
}

impl Drop for Clock {
    /// libfaketime removes these only at an orderly exit.
    fn drop(&mut self) {
        if let Some(id) = self.process {
            _ = std::fs::remove_file(format!("/dev/shm/faketime_shm_{id}"));
            _ = std::fs::remove_file(format!("/dev/shm/sem.faketime_sem_{id}"));
        }
    }
}

/// The one worker answers these only after the work that was ready before them.
async fn run_worker(proxy: &Proxy) {
    let mut client = proxy.client();
    for _ in 0..2 {
        assert_eq!(client.send("GET /healthz", &["Host: 127.0.0.1"], b"").await.status(), 200);
    }
}

fn library() -> PathBuf {
    let multiarch = format!("lib/{}-linux-gnu", std::env::consts::ARCH);
    let paths = [&multiarch, "lib64", "lib", "local/lib"]
        .map(|root| Path::new("/usr").join(root).join("faketime/libfaketimeMT.so.1"));
    paths.into_iter().find(|path| path.exists()).expect("libfaketime is installed, from the package `faketime`")
}
