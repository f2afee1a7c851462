//! What an echo backend does on one connection.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use h2::server::SendResponse;
use tokio::task::JoinSet;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::Role;

use super::backend::Shared;
use super::http2::{fields, header_map, request_head, server};
use super::wire::Io;
use super::{Message, Mode, Wire};

/// How long a stopping backend keeps an idle connection, so that a request already on its way is answered.
const LINGER: Duration = Duration::from_millis(500);

pub async fn http1(mut wire: Wire, shared: Arc<Shared>) -> Option<()> {
    wire.patience = Duration::from_secs(120);
    loop {
        tokio::select! {
            biased;
            readable = wire.readable() => readable.ok()?,
            () = shared.stopped_for(LINGER) => return None,
        }
        let head = wire.head().await.ok()?;
        if head.header("expect").is_some() {
            wire.write("HTTP/1.1 100 Continue\r\n\r\n").await.ok()?;
        }
        let request = wire.body(head).await.ok()?;
        let status = record(&request, &shared).await?;
        let mut head: String =
            reply(&request, &shared).iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        if let (Some("websocket"), Some(key)) = (request.header("upgrade"), request.header("sec-websocket-key")) {
            head += &format!("Sec-WebSocket-Accept: {}\r\n", derive_accept_key(key.as_bytes()));
            let head =
                format!("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n{head}\r\n");
            wire.write(head).await.ok()?;
            return websocket(wire).await;
        }
        let close = request.closes() || *shared.stopping.borrow();
        if close {
            head += "Connection: close\r\n";
        }
        let head = format!("HTTP/1.1 {status} Echo\r\n{head}Content-Length: {}\r\n\r\n", request.body.len());
        let body = if request.method() == "HEAD" { &[][..] } else { &request.body };
        wire.write([head.as_bytes(), body].concat()).await.ok()?;
        if close {
            return None;
        }
    }
}

async fn websocket(wire: Wire) -> Option<()> {
    let mut socket = WebSocketStream::from_raw_socket(wire.into_io(), Role::Server, None).await;
    loop {
        let message = socket.next().await?.ok()?;
        if message.is_text() || message.is_binary() {
            socket.send(message).await.ok()?;
        }
    }
}

pub async fn http2(io: impl Io, shared: Arc<Shared>) -> Option<()> {
    http2_with(server(), io, shared).await
}

pub async fn http2_with(server: h2::server::Builder, io: impl Io, shared: Arc<Shared>) -> Option<()> {
    let mut connection = server.handshake(io).await.ok()?;
    let mut streams = JoinSet::new();
    let mut is_stopping = false;
    loop {
        tokio::select! {
            accepted = connection.accept() => {
                let (request, respond) = accepted?.ok()?;
                streams.spawn(stream(request, respond, shared.clone()));
            }
            () = shared.stopped_for(Duration::ZERO), if !is_stopping => {
                is_stopping = true;
                connection.graceful_shutdown();
            }
        }
    }
}

async fn stream(
    request: http::Request<h2::RecvStream>,
    mut respond: SendResponse<Bytes>,
    shared: Arc<Shared>,
) -> Option<()> {
    let mut message = request_head(&request);
    let mut body = request.into_body();
    let is_grpc = message.header("content-type").is_some_and(|kind| kind.starts_with("application/grpc"));
    if !is_grpc {
        while let Some(data) = next_piece(&mut body).await.ok()? {
            message.body.extend_from_slice(&data);
        }
        message.trailers = fields(&body.trailers().await.ok()?.unwrap_or_default());
    }
    let Some(status) = record(&message, &shared).await else {
        respond.send_reset(h2::Reason::REFUSED_STREAM);
        return None;
    };
    let mut head = http::Response::builder().status(status);
    for (name, value) in reply(&message, &shared) {
        head = head.header(name, value.as_bytes());
    }
    if is_grpc {
        let head = head.header("content-type", message.header("content-type")?).body(()).unwrap();
        return grpc_messages(body, respond.send_response(head, false).ok()?).await;
    }
    let head = head.header("content-length", message.body.len()).body(()).unwrap();
    let echo = if message.method() == "HEAD" { Vec::new() } else { message.body };
    respond.send_response(head, false).ok()?.send_data(echo.into(), true).ok()
}

async fn grpc_messages(mut body: h2::RecvStream, mut sender: h2::SendStream<Bytes>) -> Option<()> {
    while let Some(data) = next_piece(&mut body).await.ok()? {
        sender.send_data(data, false).ok()?;
    }
    sender.send_trailers(header_map(&["grpc-status: 0", "x-trailer: kept"])).ok()
}

async fn next_piece(body: &mut h2::RecvStream) -> Result<Option<Bytes>, h2::Error> {
    let Some(data) = body.data().await.transpose()? else { return Ok(None) };
    body.flow_control().release_capacity(data.len())?;
    Ok(Some(data))
}

/// Records the request and waits for as long as the test wants. Gives the status to answer with, if any.
async fn record(request: &Message, shared: &Shared) -> Option<u16> {
    shared.requests.lock().push(request.clone());
    if request.target().starts_with("/hold") {
        shared.released.subscribe().wait_for(|released| *released).await.ok()?;
    }
    match *shared.mode.subscribe().wait_for(|mode| *mode != Mode::Hang).await.ok()? {
        Mode::Answer(status) => Some(status),
        _ => None,
    }
}

fn reply<'a>(request: &'a Message, shared: &Shared) -> Vec<(&'a str, String)> {
    let asked =
        request.headers.iter().filter_map(|(name, value)| Some((name.strip_prefix("x-reply-")?, value.clone())));
    asked.chain([("x-backend", shared.address.to_string())]).collect()
}
