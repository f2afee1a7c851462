//! Backends that speak the protocol of a [`Pairing`].

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::backend::Shared;
use super::http2::{request_head, server};
use super::receiver::Receiver;
use super::sender::Sender;
use super::stream::Connection;
use super::wire::Io;
use super::{Authority, Backend, Pairing, Protocol, Stream, Wire, echo, in_time, own_ip};

impl Pairing {
    /// As [`Backend::echo`].
    pub async fn echo(self) -> Backend {
        self.listen(move |io, shared| async move {
            match self.backend {
                Protocol::Http2 => echo::http2(io, shared).await,
                _ => echo::http1(Wire::new(io), shared).await,
            }
        })
        .await
    }

    /// Records the head of each request and runs `script` on it.
    ///
    /// The script gives the stream back once it has answered. If it drops the stream, the exchange breaks off.
    pub async fn scripted<F>(self, script: impl Fn(Stream) -> F + Clone + Send + Sync + 'static) -> Backend
    where
        F: Future<Output = Option<Stream>> + Send + 'static,
    {
        self.listen(move |io, shared| {
            let script = script.clone();
            async move {
                match self.backend {
                    Protocol::Http2 => serve_http2(io, shared, script).await,
                    _ => serve_http1(io, shared, script).await,
                }
            }
        })
        .await
    }

    /// Gives every request this answer, with a length.
    pub async fn answering(self, headers: &'static [&'static str], body: &'static [u8]) -> Backend {
        self.scripted(move |mut origin| async move {
            origin.finish().await;
            origin.reply(200, headers, body).await;
            Some(origin)
        })
        .await
    }

    /// Hands each request to the test, which then plays both ends in step. An HTTP/1 connection carries only one.
    pub async fn manual(self) -> (Backend, Requests) {
        let (sender, receiver) = mpsc::unbounded_channel();
        let hand_over = move |origin| {
            _ = sender.send(origin);
            std::future::ready(None)
        };
        (self.scripted(hand_over).await, Requests(receiver))
    }

    async fn listen<F>(self, serve: impl Fn(Box<dyn Io>, Arc<Shared>) -> F + Clone + Send + 'static) -> Backend
    where
        F: Future<Output = Option<()>> + Send + 'static,
    {
        let acceptor = self.tls.then(|| Authority::generate().acceptor("backend.test"));
        Backend::listen((own_ip(), 0).into(), move |socket, shared| {
            let acceptor = acceptor.clone();
            let serve = serve.clone();
            async move {
                let io: Box<dyn Io> = match acceptor {
                    Some(acceptor) => Box::new(acceptor.accept(socket).await.ok()?),
                    None => Box::new(socket),
                };
                serve(io, shared).await
            }
        })
        .await
    }
}

/// The requests to a manual backend.
pub struct Requests(mpsc::UnboundedReceiver<Stream>);

impl Requests {
    pub async fn next(&mut self) -> Stream {
        in_time("a request to the backend", self.0.recv()).await.unwrap()
    }
}

async fn serve_http1<F>(io: Box<dyn Io>, shared: Arc<Shared>, script: impl Fn(Stream) -> F) -> Option<()>
where
    F: Future<Output = Option<Stream>>,
{
    let mut connection = Connection::from(Wire::new(io));
    loop {
        let Connection { mut reader, writer } = connection;
        let head = reader.head().await.ok()?;
        shared.requests.lock().push(head.clone());
        let sender = Sender::Http1 { wire: writer, chunked: false };
        let origin = Stream { sender, receiver: Receiver::http1_request(reader, head) };
        connection = script(origin).await?.into_connection()?;
    }
}

async fn serve_http2<F>(io: Box<dyn Io>, shared: Arc<Shared>, script: impl Fn(Stream) -> F) -> Option<()>
where
    F: Future<Output = Option<Stream>> + Send + 'static,
{
    let mut connection = server().handshake(io).await.ok()?;
    let mut scripts = JoinSet::new();
    loop {
        let (request, respond) = connection.accept().await?.ok()?;
        let head = request_head(&request);
        shared.requests.lock().push(head.clone());
        let receiver = Receiver::http2_request(request.into_body(), head);
        let running = script(Stream { sender: Sender::Http2Head(respond), receiver });
        scripts.spawn(async move { drop(running.await) });
    }
}
