//! A thread that takes SIGTERM and SIGINT and times the drain, so that both work while the control thread stalls.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use humantime::format_duration;
use tokio::runtime::{Builder, Handle};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::filters::{Phase, SharedState};
use crate::telemetry;

/// How often a drain looks whether connections are left.
const TICK: Duration = Duration::from_millis(50);
/// How often the control thread is asked for a sign of life, and how long it has to give one.
const HEARTBEAT: Duration = Duration::from_secs(5);
/// How long the control thread has, after the drain, to tidy up and end the process.
const EXIT_TIMEOUT: Duration = Duration::from_secs(4);

pub struct Supervisor {
    shared: &'static SharedState,
    control: Handle,
    is_serving: AtomicBool,
    drained: Notify,
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Supervisor {
    /// Call this on the control thread. It returns once the signals are caught.
    pub async fn start(shared: &'static SharedState) -> io::Result<Arc<Self>> {
        let control = Handle::current();
        let supervisor = Arc::new(Self { shared, control, is_serving: false.into(), drained: Notify::new() });
        let own = supervisor.clone();
        let (sender, started) = oneshot::channel();
        std::thread::Builder::new().name("supervisor".into()).spawn(move || {
            let prepared = Builder::new_current_thread().enable_all().build().and_then(|runtime| {
                let signals = runtime.block_on(async { Signals::catch() })?;
                Ok((runtime, signals))
            });
            match prepared {
                Ok((runtime, signals)) => {
                    _ = sender.send(Ok(()));
                    runtime.block_on(own.supervise(signals));
                }
                Err(error) => _ = sender.send(Err(error)),
            }
        })?;
        started.await.map_err(io::Error::other)??;
        Ok(supervisor)
    }

    /// From now on a signal starts a drain. Before, it ends the process at once.
    pub fn begin_serving(&self) {
        self.is_serving.store(true, SeqCst);
    }

    /// Waits for the end of the drain. The process must exit soon after.
    pub async fn drained(&self) {
        self.drained.notified().await;
    }

    async fn supervise(&self, mut signals: Signals) {
        tokio::spawn(report_stalls(self.control.clone()));
        let is_urgent = tokio::select! {
            _ = signals.terminate.recv() => false,
            _ = signals.interrupt.recv() => true,
        };
        if !self.is_serving.load(SeqCst) {
            tracing::info!("stopped before it served");
            exit(0);
        }
        let config = self.shared.table.load().config.clone();
        let delay = if is_urgent { Duration::ZERO } else { config.drain.delay.0 };
        tokio::select! {
            () = self.drain(delay, config.drain.timeout.0) => {}
            _ = signals.interrupt.recv() => {}
        }
        self.drained.notify_one();
        sleep(EXIT_TIMEOUT).await;
        tracing::error!("stopped without tidying up, because the control thread has stalled");
        exit(1);
    }

    async fn drain(&self, delay: Duration, limit: Duration) {
        let shared = self.shared;
        let began = Instant::now();
        shared.enter(Phase::Draining);
        tracing::info!(
            "draining: accepting for {} more, and ending within {}",
            format_duration(delay),
            format_duration(limit)
        );
        sleep_until(began + delay).await;
        shared.enter(Phase::Closing);
        while shared.acceptors.load(SeqCst) > 0 || shared.connections.load(SeqCst) > 0 {
            if began.elapsed() >= limit {
                tracing::warn!("drain.timeout is over; {} connections are cut", shared.connections.load(SeqCst));
                return;
            }
            sleep(TICK).await;
        }
    }
}

impl Signals {
    fn catch() -> io::Result<Self> {
        Ok(Self { terminate: signal(SignalKind::terminate())?, interrupt: signal(SignalKind::interrupt())? })
    }
}

/// The admin port stalls with the control thread, so only the log can say what is wrong.
async fn report_stalls(control: Handle) {
    loop {
        sleep(HEARTBEAT).await;
        let mut heartbeat = control.spawn(async {});
        if timeout(HEARTBEAT, &mut heartbeat).await.is_err() {
            tracing::error!("the control thread has stalled: routes are not updated, and the health check fails");
            _ = heartbeat.await;
            tracing::info!("the control thread runs again");
        }
    }
}

fn exit(code: i32) -> ! {
    telemetry::flush();
    std::process::exit(code)
}
