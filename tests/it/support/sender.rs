//! The half of a [`Stream`](super::Stream) that writes a message.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use tokio::time::timeout;

use super::http2::header_map;
use super::{PATIENCE, Wire};

pub enum Sender {
    Http1 {
        wire: Wire,
        chunked: bool,
    },
    /// A backend's, before its final head.
    Http2Head(SendResponse<Bytes>),
    Http2Body(h2::SendStream<Bytes>),
}

impl Sender {
    /// Writes a response's head. A final one is followed by a body unless `ends` is set.
    pub async fn head(&mut self, status: u16, headers: &[&str], ends: bool) -> io::Result<()> {
        let is_interim = status < 200;
        match self {
            Self::Http1 { wire, chunked } => {
                *chunked = !is_interim && !ends && !announces_length(headers);
                let framing = if *chunked { "Transfer-Encoding: chunked\r\n" } else { "" };
                wire.write(format!("HTTP/1.1 {status} Status\r\n{framing}{}\r\n", lines(headers))).await
            }
            Self::Http2Head(respond) => {
                let mut head = http::Response::builder().status(status).body(()).unwrap();
                *head.headers_mut() = header_map(headers);
                if is_interim {
                    return respond.send_informational(head).map_err(io::Error::other);
                }
                *self = Self::Http2Body(respond.send_response(head, ends).map_err(io::Error::other)?);
                Ok(())
            }
            Self::Http2Body(_) => panic!("the head has been sent"),
        }
    }

    /// Writes a piece of the body, and waits while the peer has no room for it.
    pub async fn write(&mut self, piece: &[u8]) -> io::Result<()> {
        match self {
            _ if piece.is_empty() => Ok(()),
            Self::Http1 { wire, chunked: false } => wire.write(piece).await,
            Self::Http1 { wire, chunked: true } => {
                wire.write([format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat()).await
            }
            Self::Http2Body(stream) => timeout(PATIENCE, write_frames(stream, piece)).await?,
            Self::Http2Head(_) => panic!("a body needs a head"),
        }
    }

    pub async fn end(&mut self, trailers: &[&str]) -> io::Result<()> {
        match self {
            Self::Http1 { wire, chunked: true } => wire.write(format!("0\r\n{}\r\n", lines(trailers))).await,
            Self::Http1 { chunked: false, .. } => {
                assert!(trailers.is_empty(), "only a chunked body has trailers");
                Ok(())
            }
            Self::Http2Body(stream) if trailers.is_empty() => {
                stream.send_data(Bytes::new(), true).map_err(io::Error::other)
            }
            Self::Http2Body(stream) => stream.send_trailers(header_map(trailers)).map_err(io::Error::other),
            Self::Http2Head(_) => panic!("a body needs a head"),
        }
    }

    /// Resets an HTTP/2 stream with the code that otherwise follows a whole response.
    pub fn reset_without_error(&mut self) {
        let Self::Http2Body(stream) = self else { panic!("only an HTTP/2 body can be reset") };
        stream.send_reset(h2::Reason::NO_ERROR);
    }

    /// Writes until the peer stops taking bytes or goes away. Fails the test if it takes more than sockets hold:
    /// Linux may grow a single receive buffer to 32 MiB.
    pub async fn flood(&mut self) {
        const STALL: Duration = Duration::from_millis(300);
        let piece = vec![b'x'; 64 << 10];
        for _ in 0..1600 {
            if !matches!(timeout(STALL, self.write(&piece)).await, Ok(Ok(()))) {
                return;
            }
        }
        panic!("100 MiB were buffered for a peer that reads nothing");
    }

    /// The connection of an HTTP/1 stream, for a tunnel or for bytes that no well-behaved peer would send.
    pub fn wire(&mut self) -> &mut Wire {
        match self {
            Self::Http1 { wire, .. } => wire,
            _ => panic!("an HTTP/2 stream has no wire"),
        }
    }
}

async fn write_frames(stream: &mut h2::SendStream<Bytes>, mut rest: &[u8]) -> io::Result<()> {
    while !rest.is_empty() {
        stream.reserve_capacity(rest.len());
        while stream.capacity() == 0 {
            let granted = poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(ErrorKind::BrokenPipe)?;
            granted.map_err(io::Error::other)?;
        }
        let (piece, later) = rest.split_at(stream.capacity().min(rest.len()));
        stream.send_data(Bytes::copy_from_slice(piece), false).map_err(io::Error::other)?;
        rest = later;
    }
    Ok(())
}

pub fn announces_length(headers: &[&str]) -> bool {
    headers.iter().any(|header| header.to_ascii_lowercase().starts_with("content-length:"))
}

pub fn lines(fields: &[&str]) -> String {
    fields.iter().flat_map(|field| [field, "\r\n"]).collect()
}
