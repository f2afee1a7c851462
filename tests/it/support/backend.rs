//! Servers to put behind the proxy. Each is killed when it is dropped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{Message, Wire, echo, eventually, in_time, own_ip};

/// What an echo backend does with a request once it has recorded it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mode {
    Answer(u16),
    /// Keeps the request until the mode changes.
    Hang,
    /// Closes the connection; on HTTP/2, refuses the stream.
    Hangup,
}

pub(super) struct Shared {
    pub address: SocketAddr,
    pub mode: watch::Sender<Mode>,
    pub released: watch::Sender<bool>,
    pub stopping: watch::Sender<bool>,
    pub requests: Mutex<Vec<Message>>,
    server_names: Mutex<Vec<String>>,
    connections: Mutex<usize>,
}

pub struct Backend {
    pub address: SocketAddr,
    shared: Arc<Shared>,
    task: JoinHandle<()>,
}

impl Backend {
    /// Records each HTTP/1 request and answers with its body, and with its own address in `X-Backend`.
    ///
    /// It also echoes WebSocket messages, keeps a request for `/hold` until [`Self::release`], and answers
    /// `X-Reply-Name: value` with `Name: value`.
    pub async fn echo() -> Self {
        Self::echo_at((own_ip(), 0)).await
    }

    pub async fn echo_at(address: impl Into<SocketAddr>) -> Self {
        Self::listen(address.into(), |stream, shared| echo::http1(Wire::new(stream), shared)).await
    }

    /// Echoes on one port of several addresses, as the A records of one name need them.
    pub async fn siblings<const N: usize>() -> [Self; N] {
        let mut all = vec![Self::echo().await];
        while all.len() < N {
            all.push(Self::echo_at((own_ip(), all[0].address.port())).await);
        }
        all.try_into().unwrap_or_else(|_| unreachable!())
    }

    /// An echo over cleartext HTTP/2. It streams gRPC calls, and ends them with trailers.
    pub async fn h2c() -> Self {
        Self::listen((own_ip(), 0).into(), echo::http2).await
    }

    /// The same, allowing only so many streams at once on a connection.
    pub async fn h2c_with_streams(limit: u32) -> Self {
        let mut server = super::http2::server();
        server.max_concurrent_streams(limit);
        Self::listen((own_ip(), 0).into(), move |io, shared| echo::http2_with(server.clone(), io, shared)).await
    }

    /// An echo over TLS, in the version that ALPN agrees on.
    pub async fn tls(acceptor: TlsAcceptor) -> Self {
        Self::tls_at((own_ip(), 0), acceptor).await
    }

    pub async fn tls_at(address: impl Into<SocketAddr>, acceptor: TlsAcceptor) -> Self {
        Self::listen(address.into(), move |stream, shared| {
            let handshake = acceptor.accept(stream);
            async move {
                let stream = handshake.await.ok()?;
                let session = stream.get_ref().1;
                shared.server_names.lock().extend(session.server_name().map(str::to_owned));
                match session.alpn_protocol() {
                    Some(b"h2") => echo::http2(stream, shared).await,
                    _ => echo::http1(Wire::new(stream), shared).await,
                }
            }
        })
        .await
    }

    /// Records each request and sends the bytes that `reply` gives, then closes if it also gives `true`.
    pub async fn scripted(reply: impl Fn(&Message) -> (Vec<u8>, bool) + Clone + Send + 'static) -> Self {
        Self::listen((own_ip(), 0).into(), move |stream, shared| {
            let (mut wire, reply) = (Wire::new(stream), reply.clone());
            async move {
                loop {
                    let request = wire.request().await.ok()?;
                    let (bytes, close) = reply(&request);
                    shared.requests.lock().push(request);
                    wire.write(bytes).await.ok()?;
                    if close {
                        return Some(());
                    }
                }
            }
        })
        .await
    }

    /// Hands each connection to the test, which then plays both ends in step.
    pub async fn manual() -> (Self, Incoming) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let hand_over = move |stream, _| std::future::ready(sender.send(Wire::new(stream)).ok());
        (Self::listen((own_ip(), 0).into(), hand_over).await, Incoming(receiver))
    }

    pub(super) async fn listen<F>(
        address: SocketAddr,
        serve: impl Fn(TcpStream, Arc<Shared>) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Option<()>> + Send + 'static,
    {
        let listener =
            TcpListener::bind(address).await.unwrap_or_else(|error| panic!("cannot bind {address}: {error}"));
        let address = listener.local_addr().unwrap();
        let shared = Arc::new(Shared {
            address,
            mode: watch::Sender::new(Mode::Answer(200)),
            released: watch::Sender::new(false),
            stopping: watch::Sender::new(false),
            requests: Mutex::default(),
            server_names: Mutex::default(),
            connections: Mutex::default(),
        });
        Self { address, task: tokio::spawn(accept(listener, shared.clone(), serve)), shared }
    }

    pub fn set(&self, mode: Mode) {
        self.shared.mode.send_replace(mode);
    }

    /// Answers the requests for `/hold`, those to come too.
    pub fn release(&self) {
        self.shared.released.send_replace(true);
    }

    /// Stops as on SIGTERM: refuses new connections, finishes its requests and closes.
    pub async fn stop(&mut self) {
        self.shared.stopping.send_replace(true);
        in_time("the backend to stop", &mut self.task).await.unwrap();
    }

    /// Stops as on SIGKILL. The records stay.
    pub async fn kill(&mut self) {
        self.task.abort();
        _ = (&mut self.task).await;
    }

    pub fn requests(&self) -> Vec<Message> {
        self.shared.requests.lock().clone()
    }

    #[track_caller]
    pub fn last(&self) -> Message {
        self.shared.requests.lock().last().expect("the backend got a request").clone()
    }

    pub fn count(&self) -> usize {
        self.shared.requests.lock().len()
    }

    pub async fn wait_for_requests(&self, count: usize) {
        eventually(&format!("the backend has {count} requests"), async || self.count() >= count).await;
    }

    /// How many connections it has ever accepted.
    pub fn connections(&self) -> usize {
        *self.shared.connections.lock()
    }

    /// The SNI of each TLS connection that had one.
    pub fn server_names(&self) -> Vec<String> {
        self.shared.server_names.lock().clone()
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept<F>(listener: TcpListener, shared: Arc<Shared>, serve: impl Fn(TcpStream, Arc<Shared>) -> F)
where
    F: Future<Output = Option<()>> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let admit = move |stream: TcpStream, shared: &Arc<Shared>| {
        _ = stream.set_nodelay(true);
        *shared.connections.lock() += 1;
        serve(stream, shared.clone())
    };
    loop {
        tokio::select! {
            Ok((stream, _)) = listener.accept() => drop(connections.spawn(admit(stream, &shared))),
            () = shared.stopped_for(Duration::ZERO) => break,
        }
    }
    // Closing a listener resets the connections in its queue, which a graceful stop must serve.
    let listener = listener.into_std().unwrap();
    let queued: Vec<_> = listener.incoming().map_while(Result::ok).collect();
    _ = socket2::SockRef::from(&listener).shutdown(std::net::Shutdown::Both);
    drop(listener);
    for stream in queued {
        stream.set_nonblocking(true).unwrap();
        connections.spawn(admit(TcpStream::from_std(stream).unwrap(), &shared));
    }
    connections.join_all().await;
}

impl Shared {
    pub async fn stopped_for(&self, time: Duration) {
        _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
        tokio::time::sleep(time).await;
    }
}

/// The connections of a manual backend.
pub struct Incoming(mpsc::UnboundedReceiver<Wire>);

impl Incoming {
    pub async fn next(&mut self) -> Wire {
        in_time("a connection to the backend", self.0.recv()).await.unwrap()
    }
}
