//! A backend that gives whichever response the test has planned.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cases::{Oddity, Response};
use crate::support::{Backend, Framing, Message, Pairing, Protocol, Stream, noise, pause};

/// What the test and the backend share during one exchange.
pub struct Turn {
    pub response: Response,
    /// The request, once it has arrived whole.
    pub seen: Mutex<Option<Message>>,
    /// A cut waits for this, since a proxy may turn a cut that comes together with the head into a 502.
    pub client_has_head: Notify,
}

pub struct PlannedBackend {
    pub backend: Backend,
    turn: Arc<Mutex<Option<Arc<Turn>>>>,
}

impl PlannedBackend {
    pub async fn start(pairing: Pairing) -> Self {
        let turn = Arc::new(Mutex::new(None::<Arc<Turn>>));
        let current = turn.clone();
        let script = move |origin| play(origin, pairing.backend, current.lock().clone().unwrap());
        Self { backend: pairing.scripted(script).await, turn }
    }

    pub fn plan(&self, response: &Response) -> Arc<Turn> {
        let turn = Turn { response: response.clone(), seen: Mutex::default(), client_has_head: Notify::new() };
        self.turn.lock().insert(Arc::new(turn)).clone()
    }
}

async fn play(mut origin: Stream, protocol: Protocol, turn: Arc<Turn>) -> Option<Stream> {
    let request = origin.receiver.finish().await.ok()?;
    *turn.seen.lock() = Some(request);
    let response = &turn.response;
    for _ in 0..response.hints {
        origin.sender.head(103, &["Link: </a.css>"], false).await.ok()?;
    }
    match protocol {
        Protocol::Http2 => send_http2(&mut origin, response).await.ok()?,
        _ => send_http1(&mut origin, response).await.ok()?,
    }
    if response.oddity == Some(Oddity::Cut) {
        turn.client_has_head.notified().await;
        return None;
    }
    response.framing.is_some().then_some(origin)
}

async fn send_http2(origin: &mut Stream, response: &Response) -> io::Result<()> {
    let length = format!("Content-Length: {}", response.size);
    let mut headers = response.headers.clone();
    if response.framing == Some(Framing::Sized) {
        headers.push(&length);
    }
    origin.sender.head(response.status, &headers, !response.has_body).await?;
    if !response.has_body {
        return Ok(());
    }
    for piece in body(response).chunks(5000) {
        drip(response).await;
        origin.sender.write(piece).await?;
    }
    if response.oddity == Some(Oddity::Cut) {
        return Ok(());
    }
    drip(response).await;
    origin.sender.end(&response.trailers).await
}

async fn send_http1(origin: &mut Stream, response: &Response) -> io::Result<()> {
    let head = http1_head(response);
    let body = if response.has_body { http1_body(response) } else { Vec::new() };
    let wire = origin.sender.wire();
    if response.oddity != Some(Oddity::Dripped) {
        return wire.write([head.as_bytes(), &body].concat()).await;
    }
    // The small pieces at the end cut through the last chunk's line and the trailers.
    let (bulk, tail) = body.split_at(body.len().saturating_sub(20));
    for piece in head.as_bytes().chunks(11).chain(bulk.chunks(4999)).chain(tail.chunks(3)) {
        drip(response).await;
        wire.write(piece).await?;
    }
    Ok(())
}

fn http1_head(response: &Response) -> String {
    let framing = match response.framing {
        Some(Framing::Sized) => format!("Content-Length: {}\r\n", response.size),
        Some(Framing::Streamed) => "Transfer-Encoding: chunked\r\n".to_owned(),
        None => "Connection: close\r\n".to_owned(),
    };
    let odd = match response.oddity {
        Some(Oddity::FoldedHeader) => "X-Folded: one\r\n\ttwo\r\n",
        Some(Oddity::RepeatedLength) => &framing,
        _ => "",
    };
    let headers: String = response.headers.iter().flat_map(|header| [header, "\r\n"]).collect();
    format!("HTTP/1.1 {} Status\r\n{framing}{odd}{headers}\r\n", response.status)
}

fn http1_body(response: &Response) -> Vec<u8> {
    let body = body(response);
    if response.framing != Some(Framing::Streamed) {
        return body;
    }
    let mut bytes = Vec::new();
    for chunk in body.chunks(5000) {
        bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    if response.oddity != Some(Oddity::Cut) {
        let trailers: String = response.trailers.iter().flat_map(|trailer| [trailer, "\r\n"]).collect();
        bytes.extend(format!("0\r\n{trailers}\r\n").bytes());
    }
    bytes
}

/// As much of the body as is sent.
fn body(response: &Response) -> Vec<u8> {
    let mut body = noise(response.size);
    if response.oddity == Some(Oddity::Cut) {
        body.truncate(response.size / 2);
    }
    body
}

async fn drip(response: &Response) {
    if response.oddity == Some(Oddity::Dripped) {
        pause(1).await;
    }
}
