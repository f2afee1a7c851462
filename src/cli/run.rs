//! An instance's life: bind, serve, drain.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::access_log::AccessLog;
use super::config_source::{ConfigSource, Loaded};
use super::control::Control;
use super::supervisor::Supervisor;
use crate::admin::Admin;
use crate::aws::Aws;
use crate::discovery::AddressFilter;
use crate::filters::{Phase, SharedState};
use crate::net::{files, tls};
use crate::server::Ports;

/// Readiness depends on time too, so it is looked at this often until it is reached.
const READINESS_POLL: Duration = Duration::from_millis(250);

pub struct Instance {
    pub shared: &'static SharedState,
    #[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the demo asks"))]
    pub addresses: Vec<SocketAddr>,
    #[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the demo asks"))]
    pub admin: SocketAddr,
    control: Control,
    reloads: mpsc::Receiver<Loaded>,
    supervisor: Arc<Supervisor>,
}

impl Instance {
    pub async fn start(aws: Aws, mut source: ConfigSource) -> Result<Self> {
        let hangup = signal(SignalKind::hangup())?;
        let shared: &'static SharedState = Box::leak(Box::default());
        let supervisor = Supervisor::start(shared).await.context("cannot catch signals")?;
        files::enable_deadlines();
        let descriptors = crate::net::sys::raise_descriptor_limit();
        check_system_roots().await?;
        let aws = Arc::new(aws);
        let first = source.first(&aws).await.map_err(Error::msg)?;
        let config = &first.config;
        let access_log = AccessLog::start(&config.access_log).await?;

        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = config.threads.map_or_else(cores, |threads| threads.get() as usize);
        let ports =
            Ports::bind(config.listeners.iter().map(|listener| listener.address.0), threads).map_err(Error::msg)?;
        let wanted = config.admin.address.0;
        let admin_port = TcpListener::bind(wanted).await.with_context(|| format!("cannot listen on {wanted}"))?;
        let addresses = ports.addresses.clone();
        let admin = admin_port.local_addr()?;

        let (send_loaded, loaded) = mpsc::channel(1);
        let (send_reloads, reloads) = mpsc::channel(1);
        tokio::spawn(source.watch(aws.clone(), hangup, config.discovery.interval.0, send_loaded));
        tokio::spawn(access_log.follow(loaded, send_reloads));
        let filter = AddressFilter::new(addresses.iter().copied().chain([admin]).collect());
        let control = Control::new(shared, aws, first, filter, descriptors).await?;
        supervisor.begin_serving();
        ports.serve(shared).context("cannot start the workers")?;
        tokio::spawn(Admin { shared, inventory_store: control.discovery.store.clone() }.serve(admin_port));
        addresses.iter().for_each(|address| tracing::info!("listening for clients on {address}"));
        tracing::info!("listening for admin on {admin}");
        Ok(Self { shared, addresses, admin, control, reloads, supervisor })
    }

    /// Discovery and reloads go on during a drain, since requests still come.
    pub async fn serve(mut self) {
        let shared = self.shared;
        let inventory_store = self.control.discovery.store.clone();
        let mut phases = shared.phases();
        let mut tidying = None;
        loop {
            tokio::select! {
                () = inventory_store.changed.notified() => self.control.rebuild(),
                () = shared.re_resolve_requested.notified() => self.control.re_resolve(),
                Some(loaded) = self.reloads.recv() => self.control.configure(loaded),
                () = sleep(READINESS_POLL), if !shared.is_ready() => self.control.rebuild(),
                _ = phases.wait_for(|phase| *phase == Phase::Closing), if tidying.is_none() => {
                    tidying = Some(tokio::spawn(self.control.stop_events()));
                }
                () = self.supervisor.drained() => break,
            }
        }
        let tidying = tidying.unwrap_or_else(|| tokio::spawn(self.control.stop_events()));
        _ = timeout(Duration::from_secs(3), async { tokio::join!(tidying, self.control.finish()) }).await;
        tracing::info!("stopped");
    }
}

async fn check_system_roots() -> Result<()> {
    let check = || io::Result::Ok(tls::check_system_roots());
    let checked = files::unblock(move || files::run(Path::new("system/roots"), check)).await;
    checked
        .context("cannot read the system's CA certificates; check SSL_CERT_FILE and SSL_CERT_DIR")?
        .map_err(Error::msg)
}
