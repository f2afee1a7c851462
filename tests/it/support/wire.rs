//! HTTP/1 on a socket, for clients and backends alike. It sends any bytes and repairs nothing that it reads.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::PATIENCE;

pub trait Io: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

/// A request or a response. Header names are in lower case, and the body has lost its framing.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Message {
    pub line: String,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    pub trailers: Vec<(String, String)>,
}

impl Message {
    pub fn status(&self) -> u16 {
        self.target().parse().unwrap_or_else(|_| panic!("not a status line: {:?}", self.line))
    }

    pub fn method(&self) -> &str {
        self.line.split(' ').next().unwrap_or_default()
    }

    pub fn target(&self) -> &str {
        self.line.split(' ').nth(1).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect()
    }

    /// The trailers as sorted lines, since HTTP/2 libraries keep no order among them.
    pub fn trailer_lines(&self) -> Vec<String> {
        let mut lines: Vec<_> = self.trailers.iter().map(|(name, value)| format!("{name}: {value}")).collect();
        lines.sort();
        lines
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The body without its `Content-Encoding`.
    pub fn decoded(&self) -> Vec<u8> {
        let body = &self.body[..];
        let mut plain = Vec::new();
        match self.header("content-encoding") {
            Some("gzip") => flate2::read::GzDecoder::new(body).read_to_end(&mut plain),
            Some("br") => brotli::Decompressor::new(body, 4096).read_to_end(&mut plain),
            Some("zstd") => zstd::Decoder::new(body).unwrap().read_to_end(&mut plain),
            _ => return body.to_vec(),
        }
        .expect("the body decodes");
        plain
    }

    /// Each `Host` header or `:authority` of a request.
    pub fn hosts(&self) -> Vec<&str> {
        [self.all(":authority"), self.all("host")].concat()
    }

    pub fn closes(&self) -> bool {
        self.header("connection").is_some_and(|value| value.eq_ignore_ascii_case("close"))
    }

    /// The echo backend that answered.
    #[track_caller]
    pub fn backend(&self) -> SocketAddr {
        self.header("x-backend").unwrap_or_else(|| panic!("no backend answered: {self:?}")).parse().unwrap()
    }

    /// The status, and the cause that berthgate gives if the error is its own.
    pub fn outcome(&self) -> (u16, &str) {
        let cause = self.header("proxy-status").and_then(|value| value.strip_prefix("berthgate; error="));
        (self.status(), cause.unwrap_or_default())
    }
}

/// An HTTP/1.1 request from `METHOD TARGET` and header lines. Adds `Host: app.test` and the length unless given.
pub fn request(start: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let has = |name| headers.iter().any(|header| header.to_ascii_lowercase().starts_with(name));
    let mut head = format!("{start} HTTP/1.1\r\n");
    if !has("host:") {
        head += "Host: app.test\r\n";
    }
    head.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
    if !body.is_empty() && !has("content-length:") && !has("transfer-encoding:") {
        head += &format!("Content-Length: {}\r\n", body.len());
    }
    [head.as_bytes(), b"\r\n", body].concat()
}

/// A whole body in chunks of `size` bytes.
pub fn chunked(body: &[u8], size: usize) -> Vec<u8> {
    let chunks = body.chunks(size).chain([&[][..]]);
    chunks
        .map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
        .collect::<Vec<_>>()
        .concat()
}

pub struct Wire {
    io: Box<dyn Io>,
    buffer: BytesMut,
    /// How long one read or write may take.
    pub patience: Duration,
}

impl Wire {
    pub fn new(io: impl Io + 'static) -> Self {
        Self { io: Box::new(io), buffer: BytesMut::new(), patience: PATIENCE }
    }

    pub async fn connect(address: SocketAddr) -> Self {
        Self::try_connect(address).await.unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"))
    }

    pub async fn try_connect(address: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Self::new(stream))
    }

    pub async fn connect_from(source: IpAddr, address: SocketAddr) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((source, 0).into()).unwrap();
        Self::new(socket.connect(address).await.unwrap())
    }

    pub fn into_io(self) -> Box<dyn Io> {
        assert!(self.buffer.is_empty(), "unread bytes would be lost");
        self.io
    }

    /// A wire that only reads and one that only writes. The connection closes when both are dropped.
    pub fn split(self) -> (Self, Self) {
        let (reader, writer) = tokio::io::split(self.into_io());
        (Self::new(tokio::io::join(reader, tokio::io::sink())), Self::new(tokio::io::join(tokio::io::empty(), writer)))
    }

    pub async fn get(&mut self, target: &str) -> Message {
        self.exchange(request(&format!("GET {target}"), &[], b"")).await
    }

    /// Sends one request and reads the next response.
    pub async fn exchange(&mut self, bytes: impl AsRef<[u8]>) -> Message {
        let bytes = bytes.as_ref();
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
        self.try_exchange(bytes).await.unwrap_or_else(|error| panic!("no whole response to {start:?}: {error}"))
    }

    pub async fn try_exchange(&mut self, bytes: &[u8]) -> io::Result<Message> {
        // A server may answer and close before it has read everything.
        _ = self.write(bytes).await;
        if bytes.starts_with(b"HEAD ") { self.head().await } else { self.response().await }
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.write(bytes).await.expect("the peer takes what is sent");
    }

    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) -> io::Result<()> {
        tokio::time::timeout(self.patience, self.io.write_all(bytes.as_ref())).await??;
        self.io.flush().await
    }

    pub async fn half_close(&mut self) {
        _ = self.io.shutdown().await;
    }

    pub async fn response(&mut self) -> io::Result<Message> {
        let head = self.head().await?;
        if matches!(head.status(), 100..=199 | 204 | 304) { Ok(head) } else { self.body(head).await }
    }

    pub async fn request(&mut self) -> io::Result<Message> {
        let head = self.head().await?;
        self.body(head).await
    }

    pub async fn head(&mut self) -> io::Result<Message> {
        Ok(Message { line: self.line().await?, headers: self.fields().await?, ..Message::default() })
    }

    /// Reads the body that `message`, a head, announces.
    pub async fn body(&mut self, mut message: Message) -> io::Result<Message> {
        if message.header("transfer-encoding").is_some() {
            while let Some(chunk) = self.chunk().await? {
                message.body.extend(chunk);
            }
            message.trailers = self.fields().await?;
        } else if let Some(length) = message.header("content-length") {
            message.body = self.take(length.parse().map_err(io::Error::other)?).await?;
        } else if message.line.starts_with("HTTP/") {
            while self.fill().await? > 0 {}
            message.body = self.buffer.split().to_vec();
        }
        Ok(message)
    }

    /// The next chunk of a body, or `None` for the last, empty one.
    pub async fn chunk(&mut self) -> io::Result<Option<Vec<u8>>> {
        let line = self.line().await?;
        let size = usize::from_str_radix(line.split(';').next().unwrap_or_default(), 16).map_err(io::Error::other)?;
        if size == 0 {
            return Ok(None);
        }
        let chunk = self.take(size).await?;
        if self.take(2).await? == b"\r\n" { Ok(Some(chunk)) } else { Err(ErrorKind::InvalidData.into()) }
    }

    pub async fn take(&mut self, length: usize) -> io::Result<Vec<u8>> {
        while self.buffer.len() < length {
            self.more().await?;
        }
        Ok(self.buffer.split_to(length).to_vec())
    }

    /// At least one byte, and at most `length`.
    pub async fn up_to(&mut self, length: usize) -> io::Result<Vec<u8>> {
        self.readable().await?;
        self.take(length.min(self.buffer.len())).await
    }

    /// Everything up to a close or a reset. Fails the test if neither comes.
    pub async fn rest(&mut self) -> Vec<u8> {
        loop {
            match self.fill().await {
                Ok(1..) => {}
                Err(error) if error.kind() == ErrorKind::TimedOut => panic!("the connection stayed open"),
                _ => return self.buffer.split().to_vec(),
            }
        }
    }

    /// Waits for a first byte without taking it.
    pub async fn readable(&mut self) -> io::Result<()> {
        if self.buffer.is_empty() { self.more().await } else { Ok(()) }
    }

    pub(super) async fn fields(&mut self) -> io::Result<Vec<(String, String)>> {
        let mut fields = Vec::new();
        loop {
            let line = self.line().await?;
            if line.is_empty() {
                return Ok(fields);
            }
            let (name, value) = line.split_once(':').ok_or(ErrorKind::InvalidData)?;
            fields.push((name.to_ascii_lowercase(), value.trim().to_owned()));
        }
    }

    async fn line(&mut self) -> io::Result<String> {
        loop {
            if let Some(end) = self.buffer.windows(2).position(|pair| pair == b"\r\n") {
                let line = String::from_utf8_lossy(&self.buffer[..end]).into_owned();
                self.buffer.advance(end + 2);
                return Ok(line);
            }
            self.more().await?;
        }
    }

    async fn more(&mut self) -> io::Result<()> {
        if self.fill().await? == 0 { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }

    async fn fill(&mut self) -> io::Result<usize> {
        self.buffer.reserve(16 * 1024);
        tokio::time::timeout(self.patience, self.io.read_buf(&mut self.buffer)).await?
    }
}
