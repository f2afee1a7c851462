//! An instance's life: bind, serve, drain.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Error, Result};
use humantime::format_duration;
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::config_source::{ConfigSource, Loaded};
use super::control::Control;
use crate::admin::Admin;
use crate::aws::Aws;
use crate::discovery::AddressFilter;
use crate::filters::{Phase, SharedState};
use crate::server::Ports;
use crate::telemetry;

/// How often what depends on time alone is looked at: readiness at the start, and the end of a drain.
const TICK: Duration = Duration::from_millis(50);

pub struct Instance {
    pub shared: &'static SharedState,
    #[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the demo asks"))]
    pub addresses: Vec<SocketAddr>,
    #[cfg_attr(not(feature = "demo"), expect(dead_code, reason = "only the demo asks"))]
    pub admin: SocketAddr,
    control: Control,
    reloads: mpsc::Receiver<Loaded>,
    terminate: Signal,
    interrupt: Signal,
}

/// The two deadlines of a drain.
struct Drain {
    close: Instant,
    cut: Instant,
}

impl Instance {
    pub async fn start(aws: Aws, mut source: ConfigSource) -> Result<Self> {
        let hangup = signal(SignalKind::hangup())?;
        let descriptors = crate::net::sys::raise_descriptor_limit();
        crate::net::tls::check_system_roots().map_err(Error::msg)?;
        let aws = Arc::new(aws);
        let first = source.first(&aws).await.map_err(Error::msg)?;
        let config = &first.config;
        telemetry::open_access_log(&config.access_log)
            .with_context(|| format!("access_log: cannot open {}", config.access_log))?;
        let terminate = signal(SignalKind::terminate())?;
        let interrupt = signal(SignalKind::interrupt())?;

        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        let threads = config.threads.map_or_else(cores, |threads| threads.get() as usize);
        let ports =
            Ports::bind(config.listeners.iter().map(|listener| listener.address.0), threads).map_err(Error::msg)?;
        let wanted = config.admin.address.0;
        let admin_port = TcpListener::bind(wanted).await.with_context(|| format!("cannot listen on {wanted}"))?;
        let addresses = ports.addresses.clone();
        let admin = admin_port.local_addr()?;

        let shared: &'static SharedState = Box::leak(Box::default());
        let (loaded, reloads) = mpsc::channel(1);
        tokio::spawn(source.watch(aws.clone(), hangup, config.discovery.interval.0, loaded));
        let filter = AddressFilter::new(addresses.iter().copied().chain([admin]).collect());
        let control = Control::new(shared, aws, first, filter, descriptors).await?;
        ports.serve(shared).context("cannot start the workers")?;
        tokio::spawn(Admin { shared, inventory_store: control.discovery.store.clone() }.serve(admin_port));
        addresses.iter().for_each(|address| tracing::info!("listening for clients on {address}"));
        tracing::info!("listening for admin on {admin}");
        Ok(Self { shared, addresses, admin, control, reloads, terminate, interrupt })
    }

    /// Discovery and reloads go on during a drain, since requests still come.
    pub async fn serve(mut self) {
        let shared = self.shared;
        let inventory_store = self.control.discovery.store.clone();
        let mut drain: Option<Drain> = None;
        let mut tidying = None;
        loop {
            tokio::select! {
                () = inventory_store.changed.notified() => self.control.rebuild(),
                () = shared.re_resolve_requested.notified() => self.control.re_resolve(),
                Some(loaded) = self.reloads.recv() => self.control.configure(loaded),
                _ = self.terminate.recv(), if drain.is_none() => drain = Some(self.drain(self.control.config.drain.delay.0)),
                _ = self.interrupt.recv() => match drain {
                    None => drain = Some(self.drain(Duration::ZERO)),
                    Some(_) => break,
                },
                () = sleep(TICK), if drain.is_some() => {}
                () = sleep(5 * TICK), if !shared.is_ready() => self.control.rebuild(),
            }
            let Some(drain) = drain.as_ref().filter(|drain| Instant::now() >= drain.close) else { continue };
            if tidying.is_none() {
                shared.enter(Phase::Closing);
                tidying = Some(tokio::spawn(self.control.stop_events()));
            }
            match (shared.acceptors.load(SeqCst), shared.connections.load(SeqCst)) {
                (0, 0) => break,
                (_, open) if Instant::now() >= drain.cut => {
                    tracing::warn!("drain.timeout is over; {open} connections are cut");
                    break;
                }
                _ => {}
            }
        }
        let tidying = tidying.unwrap_or_else(|| tokio::spawn(self.control.stop_events()));
        _ = timeout(Duration::from_secs(3), async { tokio::join!(tidying, self.control.finish()) }).await;
        tracing::info!("stopped");
    }

    fn drain(&self, delay: Duration) -> Drain {
        let now = Instant::now();
        let limit = self.control.config.drain.timeout.0;
        self.shared.enter(Phase::Draining);
        tracing::info!(
            "draining: accepting for {} more, and ending within {}",
            format_duration(delay),
            format_duration(limit)
        );
        Drain { close: now + delay, cut: now + limit }
    }
}
