//! The connection of an HTTP health check. It comes from the same dialer as a request's, so the two cannot disagree
//! about a backend's certificate.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use pingora_core::connectors::L4Connect;
use pingora_core::protocols::l4::socket::SocketAddr;
use pingora_core::protocols::l4::stream::Stream;
use pingora_core::{Error, ErrorType, Result};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::http::parse;
use crate::net::buffer::CAPACITY;
use crate::net::{BufferedConn, PingoraIo};
use crate::upstream::backend::Backend;
use crate::upstream::dial::Dialer;

#[derive(Debug)]
pub struct Dial {
    pub dialer: Dialer,
    pub backend: Arc<Backend>,
    pub is_h2: bool,
}

#[async_trait]
impl L4Connect for Dial {
    async fn connect(&self, _: &SocketAddr) -> Result<Stream> {
        let connected = self.dialer.connect(&self.backend, if self.is_h2 { b"h2" } else { b"http/1.1" }).await;
        let stream = connected.map_err(|failed| Error::because(ErrorType::ConnectError, "", failed.error))?;
        Ok(PingoraIo(WithoutInterim { conn: BufferedConn::new(stream), skipping: !self.is_h2 }).into_socket())
    }
}

/// Hides HTTP/1 interim responses, such as 103, which Pingora's check would take for the answer.
struct WithoutInterim {
    conn: BufferedConn,
    skipping: bool,
}

impl AsyncRead for WithoutInterim {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        while self.skipping {
            let input = &mut self.conn.input;
            let needs_more = match input.bytes().get("HTTP/1.1 ".len()) {
                Some(b'1') => parse::response(input, &http::Method::GET, |_| ())
                    .map_err(|cause| io::Error::other(cause.text()))?
                    .is_none(),
                Some(_) => break,
                None => true,
            };
            if needs_more && ready!(self.conn.poll_fill(cx, CAPACITY))? == 0 {
                break;
            }
        }
        self.skipping = false;
        Pin::new(&mut self.conn).poll_read(cx, to)
    }
}

impl AsyncWrite for WithoutInterim {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.conn).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.conn).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.conn).poll_shutdown(cx)
    }
}
