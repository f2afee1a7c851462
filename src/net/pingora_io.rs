//! Gives a reader and writer the traits that Pingora asks of a stream.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_trait::async_trait;
use pingora_core::protocols::l4;
use pingora_core::protocols::l4::virt::{VirtualSockOpt, VirtualSocket, VirtualSocketStream};
use pingora_core::protocols::raw_connect::ProxyDigest;
use pingora_core::protocols::{
    GetProxyDigest, GetSocketDigest, GetTimingDigest, Peek, Shutdown, SocketDigest, Ssl, TimingDigest, UniqueID,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct PingoraIo<T>(pub T);

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static> PingoraIo<T> {
    /// In the form that Pingora wants of a connection to a backend.
    pub fn into_socket(self) -> l4::stream::Stream {
        VirtualSocketStream::new(Box::new(self)).into()
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> VirtualSocket for PingoraIo<T> {
    /// The real socket has its options already.
    fn set_socket_option(&self, _: VirtualSockOpt) -> io::Result<()> {
        Ok(())
    }
}

impl<T> std::fmt::Debug for PingoraIo<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("PingoraIo")
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for PingoraIo<T> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, to: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, to)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for PingoraIo<T> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

/// The connection is closed by whoever lent it.
#[async_trait]
impl<T: Send> Shutdown for PingoraIo<T> {
    async fn shutdown(&mut self) {}
}

impl<T> Ssl for PingoraIo<T> {}

impl<T> UniqueID for PingoraIo<T> {
    fn id(&self) -> i32 {
        -1
    }
}

impl<T> GetTimingDigest for PingoraIo<T> {
    fn get_timing_digest(&self) -> Vec<Option<TimingDigest>> {
        Vec::new()
    }
}

impl<T> GetProxyDigest for PingoraIo<T> {
    fn get_proxy_digest(&self) -> Option<Arc<ProxyDigest>> {
        None
    }
}

impl<T> GetSocketDigest for PingoraIo<T> {
    fn get_socket_digest(&self) -> Option<Arc<SocketDigest>> {
        None
    }
}

impl<T: Send> Peek for PingoraIo<T> {}
