//! One thread for each core, with its own sockets, runtime and kept connections.

use std::cell::{Cell, OnceCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::Notify;
use tokio::task::spawn_local;

use super::connection;
use crate::filters::{Peer, Phase, SharedState};
use crate::net::BufferedConn;
use crate::net::Stream;
use crate::proxy::{full, lane};

/// How long accepting rests when there is no descriptor or no room.
const REST: Duration = Duration::from_millis(50);

pub struct Worker {
    pub shared: &'static SharedState,
    pub phase: Cell<Phase>,
    /// Wakes the connections that wait for a request, when their time limit may have changed.
    pub stir: Notify,
    pub idle: lane::Idle,
    /// Made on first use, so that a replica which never needs it does not pay its memory.
    pub pingora: OnceCell<full::Pingora>,
    warned: Cell<Option<Instant>>,
}

/// The bound listeners: for each thread, one socket for each address.
pub struct Ports {
    pub addresses: Vec<SocketAddr>,
    threads: Vec<Vec<std::net::TcpListener>>,
}

impl Ports {
    /// The error names the address.
    pub fn bind(wanted: impl Iterator<Item = SocketAddr>, threads: usize) -> Result<Self, String> {
        let mut ports = Self { addresses: Vec::new(), threads: (0..threads).map(|_| Vec::new()).collect() };
        for address in wanted {
            let failed = |error| format!("cannot listen on {address}: {error}");
            // SO_REUSEPORT alone would let a second berthgate share the port, and take half of the traffic.
            let first = listen(address, false).map_err(failed)?;
            let address = first.local_addr().map_err(failed)?;
            let mut alone = Some(first).filter(|_| threads == 1);
            for sockets in &mut ports.threads {
                sockets.push(alone.take().map_or_else(|| listen(address, true), Ok).map_err(failed)?);
            }
            ports.addresses.push(address);
        }
        Ok(ports)
    }

    /// Starts the workers, which run until the process ends.
    pub fn serve(self, shared: &'static SharedState) -> io::Result<()> {
        let (started, outcomes) = std::sync::mpsc::channel();
        for (number, sockets) in self.threads.into_iter().enumerate() {
            let started = started.clone();
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let prepared = Builder::new_current_thread()
                    .enable_all()
                    .build_local(LocalOptions::default())
                    .and_then(|runtime| {
                        let listeners = runtime.block_on(async {
                            sockets.into_iter().map(TcpListener::from_std).collect::<io::Result<_>>()
                        })?;
                        Ok((runtime, listeners))
                    });
                match prepared {
                    Ok((runtime, listeners)) => {
                        drop(started);
                        runtime.block_on(Worker::run(shared, listeners));
                    }
                    Err(error) => _ = started.send(error),
                }
            })?;
        }
        drop(started);
        outcomes.recv().map_or(Ok(()), Err)
    }
}

fn listen(address: SocketAddr, shared: bool) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shared)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these.
    Stream::tune(SockRef::from(&socket));
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

impl Worker {
    async fn run(shared: &'static SharedState, listeners: Vec<TcpListener>) {
        let (stir, idle, pingora, warned) = Default::default();
        let worker: &'static Self =
            Box::leak(Box::new(Self { shared, phase: Cell::new(Phase::Serving), stir, idle, pingora, warned }));
        for (position, listener) in listeners.into_iter().enumerate() {
            spawn_local(worker.accept(listener, position));
        }
        let mut phases = shared.phases();
        loop {
            _ = tokio::time::timeout(Duration::from_secs(1), phases.changed()).await;
            let phase = *phases.borrow_and_update();
            if worker.phase.replace(phase) != phase || shared.is_crowded() {
                worker.stir.notify_waiters();
            }
            worker.idle.sweep();
        }
    }

    async fn accept(&'static self, listener: TcpListener, position: usize) {
        // Counted, so that a drain cannot end before the backlog has been taken over.
        let _open = Open::new(&self.shared.acceptors);
        let mut phases = self.shared.phases();
        tokio::select! {
            () = self.accept_forever(&listener, position) => {}
            _ = phases.wait_for(|phase| *phase == Phase::Closing) => {}
        }
        // Closing the socket would reset the connections that wait in its backlog.
        let Ok(listener) = listener.into_std() else { return };
        while let Ok((stream, address)) = listener.accept() {
            if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
                self.start(stream, address, position);
            }
        }
    }

    async fn accept_forever(&'static self, listener: &TcpListener, position: usize) {
        loop {
            // Surplus connections are accepted only to be told 503. Past a margin they wait in the backlog.
            let most = self.shared.max_connections.load(Relaxed);
            if self.shared.connections.load(Relaxed) >= most.saturating_add(most / 4 + 32) {
                tokio::time::sleep(REST).await;
                continue;
            }
            match listener.accept().await {
                Ok((stream, address)) => self.start(stream, address, position),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.warn(format_args!("cannot accept a connection: {error}"));
                    tokio::time::sleep(REST).await;
                }
            }
        }
    }

    fn start(&'static self, stream: TcpStream, address: SocketAddr, listener: usize) {
        let peer = Peer {
            ip: address.ip().to_canonical(),
            dialled_port: None,
            tls: false,
            listener,
            surplus: self.shared.is_crowded(),
        };
        if peer.surplus {
            self.warn(format_args!("max_connections is reached, so new connections get 503"));
        }
        let open = Open::new(&self.shared.connections);
        spawn_local(async move {
            let _open = open;
            connection::serve(self, BufferedConn::new(Stream::Plain(stream)), peer).await;
        });
    }

    pub fn note_missing_proxy_header(&self, peer: IpAddr) {
        self.warn(format_args!(
            "{peer} sent no valid PROXY header; switch it on at the NLB, or set `proxy_protocol: false`"
        ));
    }

    /// At most one a minute, since clients can cause these at any rate.
    fn warn(&self, message: std::fmt::Arguments<'_>) {
        if self.warned.get().is_none_or(|time| time.elapsed() > Duration::from_secs(60)) {
            self.warned.set(Some(Instant::now()));
            tracing::warn!("{message}");
        }
    }
}

/// Counts one open thing, also through a panic.
struct Open(&'static AtomicUsize);

impl Open {
    fn new(count: &'static AtomicUsize) -> Self {
        count.fetch_add(1, SeqCst);
        Self(count)
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}
