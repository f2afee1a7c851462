//! A client that makes the same calls in any version of HTTP.

use std::net::SocketAddr;

use super::http2::header_map;
use super::receiver::Receiver;
use super::sender::{Sender, announces_length, lines};
use super::stream::Connection;
use super::{Framing, H2Client, Message, Protocol, Stream, TlsClient, Wire};

pub const HOST: &str = "app.test";

/// `start` is `METHOD TARGET`, and a header is `Name: value`. The host is `app.test` unless `Host` is given.
pub struct Client {
    protocol: Protocol,
    address: SocketAddr,
    tls: Option<TlsClient>,
    /// The HTTP/1.1 connection that the last whole exchange left open.
    idle: Option<Connection>,
    http2: Option<H2Client>,
    /// How many it has opened.
    pub connections: usize,
}

impl Client {
    pub fn new(protocol: Protocol, address: SocketAddr, tls: Option<TlsClient>) -> Self {
        Self { protocol, address, tls, idle: None, http2: None, connections: 0 }
    }

    pub async fn get(&mut self, target: &str) -> Message {
        self.send(&format!("GET {target}"), &[], b"").await
    }

    /// One whole exchange. A body goes with its length.
    pub async fn send(&mut self, start: &str, headers: &[&str], body: &[u8]) -> Message {
        if !body.is_empty() {
            return self.upload(start, headers, Framing::Sized, body).await;
        }
        let mut stream = self.begin(start, headers).await;
        let response = stream.finish().await;
        self.keep(stream, &response);
        response
    }

    pub async fn upload(&mut self, start: &str, headers: &[&str], framing: Framing, body: &[u8]) -> Message {
        let mut stream = self.begin_upload(start, headers, framing, body.len()).await;
        let response = stream.send_and_finish(body).await;
        let response = response.unwrap_or_else(|error| panic!("no whole response to {start}: {error}"));
        self.keep(stream, &response);
        response
    }

    /// Sends a request that has no body, and leaves the response to be read.
    pub async fn begin(&mut self, start: &str, headers: &[&str]) -> Stream {
        self.send_head(start, headers, true).await
    }

    /// Sends a head, and leaves its body to be sent. Only [`Framing::Sized`] announces the length.
    pub async fn begin_upload(&mut self, start: &str, headers: &[&str], framing: Framing, length: usize) -> Stream {
        let length = format!("Content-Length: {length}");
        match framing {
            Framing::Sized => self.send_head(start, &[headers, &[&length]].concat(), false).await,
            Framing::Streamed => self.send_head(start, headers, false).await,
        }
    }

    /// Sends a head whose body is streamed, unless a header gives its length.
    pub async fn open(&mut self, start: &str, headers: &[&str]) -> Stream {
        self.send_head(start, headers, false).await
    }

    /// Takes back the connection of a finished stream, for the next request.
    pub fn keep(&mut self, stream: Stream, response: &Message) {
        if self.protocol == Protocol::Http11 && !response.closes() {
            self.idle = stream.into_connection();
        }
    }

    async fn send_head(&mut self, start: &str, headers: &[&str], ends: bool) -> Stream {
        let host = headers.iter().find_map(|header| header.strip_prefix("Host: ")).unwrap_or(HOST);
        let others: Vec<_> = headers.iter().copied().filter(|header| !header.starts_with("Host: ")).collect();
        match self.protocol {
            Protocol::Http10 => self.send_http1_head(&format!("{start} HTTP/1.0"), host, &others, ends).await,
            Protocol::Http11 => self.send_http1_head(&format!("{start} HTTP/1.1"), host, &others, ends).await,
            Protocol::Http2 => self.send_http2_head(start, host, &others, ends).await,
        }
    }

    async fn send_http1_head(&mut self, line: &str, host: &str, headers: &[&str], ends: bool) -> Stream {
        let Connection { reader, mut writer } = match self.idle.take() {
            Some(connection) => connection,
            None => self.connect("http/1.1").await.into(),
        };
        let chunked = !ends && !announces_length(headers);
        let framing = if chunked { "Transfer-Encoding: chunked\r\n" } else { "" };
        writer.send(format!("{line}\r\nHost: {host}\r\n{framing}{}\r\n", lines(headers))).await;
        let receiver = Receiver::http1_response(reader, line.starts_with("HEAD "));
        Stream { sender: Sender::Http1 { wire: writer, chunked }, receiver }
    }

    async fn send_http2_head(&mut self, start: &str, host: &str, headers: &[&str], ends: bool) -> Stream {
        let (method, target) = start.split_once(' ').unwrap();
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let mut head =
            http::Request::builder().method(method).uri(format!("{scheme}://{host}{target}")).body(()).unwrap();
        *head.headers_mut() = header_map(headers);
        if self.http2.is_none() {
            self.http2 = Some(H2Client::over(self.connect("h2").await).await);
        }
        let (response, body) = self.http2.as_ref().unwrap().send_head(head, ends).await.expect("a stream opens");
        Stream { sender: Sender::Http2Body(body), receiver: Receiver::http2_response(response) }
    }

    async fn connect(&mut self, alpn: &str) -> Wire {
        self.connections += 1;
        match &self.tls {
            Some(tls) => tls.clone().offering(&[alpn]).connect(self.address, HOST).await.wire,
            None => Wire::connect(self.address).await,
        }
    }
}
