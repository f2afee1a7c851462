//! The listening sockets, and the threads that accept from them: one for each core, with its own sockets and runtime.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, LocalOptions};
use tokio::task::spawn_local;

use super::connection;
use super::worker::Worker;
use crate::filters::{Phase, SharedState};
use crate::http::Peer;
use crate::net::{BufferedConn, Stream};

/// How long accepting rests when there is no descriptor or no room.
const REST: Duration = Duration::from_millis(50);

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
            let mut alone = (threads == 1).then_some(first);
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
                        runtime.block_on(run(shared, listeners));
                    }
                    Err(error) => _ = started.send(error),
                }
            })?;
        }
        drop(started);
        outcomes.recv().map_or(Ok(()), Err)
    }
}

fn listen(address: SocketAddr, reuse_port: bool) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(reuse_port)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these.
    Stream::tune(SockRef::from(&socket));
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

async fn run(shared: &'static SharedState, listeners: Vec<TcpListener>) {
    let port = |listener: &TcpListener| listener.local_addr().map_or(0, |address| address.port());
    shared.listener_ports.get_or_init(|| listeners.iter().map(port).collect());
    let worker: &'static Worker = Box::leak(Box::new(Worker::new(shared)));
    for (position, listener) in listeners.into_iter().enumerate() {
        spawn_local(accept(worker, listener, position));
    }
    worker.keep_house().await;
}

async fn accept(worker: &'static Worker, listener: TcpListener, position: usize) {
    // Counted, so that a drain cannot end before the backlog has been taken over.
    let _open = Open::new(&worker.shared.acceptors);
    let mut phases = worker.shared.phases();
    tokio::select! {
        () = accept_forever(worker, &listener, position) => {}
        _ = phases.wait_for(|phase| *phase == Phase::Closing) => {}
    }
    // Closing the socket would reset the connections that wait in its backlog.
    let Ok(listener) = listener.into_std() else { return };
    while let Ok((stream, address)) = listener.accept() {
        if let Ok(stream) = stream.set_nonblocking(true).and_then(|()| TcpStream::from_std(stream)) {
            start(worker, stream, address, position);
        }
    }
}

async fn accept_forever(worker: &'static Worker, listener: &TcpListener, position: usize) {
    loop {
        // Surplus connections are accepted only to be told 503. Past a margin they wait in the backlog.
        let most = worker.shared.max_connections.load(Relaxed);
        if worker.shared.connections.load(Relaxed) >= most.saturating_add(most / 4 + 32) {
            tokio::time::sleep(REST).await;
            continue;
        }
        match listener.accept().await {
            Ok((stream, address)) => start(worker, stream, address, position),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                worker.warn(format_args!("cannot accept a connection: {error}"));
                tokio::time::sleep(REST).await;
            }
        }
    }
}

fn start(worker: &'static Worker, stream: TcpStream, address: SocketAddr, listener: usize) {
    let peer = Peer {
        ip: address.ip().to_canonical(),
        dialled_port: None,
        tls: false,
        listener,
        surplus: worker.shared.is_crowded(),
    };
    if peer.surplus {
        worker.warn(format_args!("max_connections is reached, so new connections get 503"));
    }
    let open = Open::new(&worker.shared.connections);
    spawn_local(async move {
        let _open = open;
        connection::serve(worker, BufferedConn::new(Stream::Plain(stream)), peer).await;
    });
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
