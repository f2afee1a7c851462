//! An HTTP/2 client, and conversions to and from the types of the h2 library.

use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use tokio::task::JoinHandle;

use super::{Message, Wire, in_time};

/// So large that a stream which a test leaves unread never holds up its neighbours at the test's own end.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub struct H2Client {
    sender: SendRequest<Bytes>,
    connection: JoinHandle<Result<(), h2::Error>>,
}

impl H2Client {
    pub async fn connect(address: SocketAddr) -> Self {
        Self::over(Wire::connect(address).await).await
    }

    pub async fn over(wire: Wire) -> Self {
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) = builder.handshake(wire.into_io()).await.unwrap();
        Self { sender, connection: tokio::spawn(connection) }
    }

    pub async fn get(&self, url: &str) -> Message {
        self.call("GET", url, &[], b"").await
    }

    pub async fn call(&self, method: &str, url: &str, headers: &[(&str, &str)], body: &[u8]) -> Message {
        let mut stream = self.start(method, url, headers, body.is_empty()).await.unwrap();
        if !body.is_empty() {
            stream.send(body, true);
        }
        stream.response().await.unwrap()
    }

    /// Sends a head, which ends the request if `end` is set.
    pub async fn start(
        &self,
        method: &str,
        url: &str,
        headers: &[(&str, &str)],
        end: bool,
    ) -> Result<H2Stream, h2::Error> {
        let head = http::Request::builder().method(method).uri(url);
        let head = headers.iter().fold(head, |head, (name, value)| head.header(*name, *value));
        let (pending, upload) = self.send_head(head.body(()).unwrap(), end).await?;
        Ok(H2Stream { pending, upload, download: None, message: Message::default() })
    }

    pub(super) async fn send_head(
        &self,
        head: http::Request<()>,
        end: bool,
    ) -> Result<(ResponseFuture, h2::SendStream<Bytes>), h2::Error> {
        in_time("a free stream", self.sender.clone().ready()).await?.send_request(head, end)
    }
}

impl Drop for H2Client {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

pub struct H2Stream {
    pending: ResponseFuture,
    upload: h2::SendStream<Bytes>,
    download: Option<h2::RecvStream>,
    message: Message,
}

impl H2Stream {
    pub fn send(&mut self, data: &[u8], end: bool) {
        // A stream that was answered early takes no more; the response tells.
        _ = self.upload.send_data(Bytes::copy_from_slice(data), end);
    }

    /// Reads until the body has `length` bytes or ends, and gives all of it so far.
    pub async fn read(&mut self, length: usize) -> Result<&[u8], h2::Error> {
        if self.download.is_none() {
            let (head, body) = in_time("a response head", &mut self.pending).await?.into_parts();
            self.message.line = format!("HTTP/2 {}", head.status.as_u16());
            self.message.headers = fields(&head.headers);
            self.download = Some(body);
        }
        let download = self.download.as_mut().unwrap();
        while self.message.body.len() < length {
            let Some(data) = in_time("response data", download.data()).await.transpose()? else { break };
            download.flow_control().release_capacity(data.len())?;
            self.message.body.extend_from_slice(&data);
        }
        Ok(&self.message.body)
    }

    pub async fn response(mut self) -> Result<Message, h2::Error> {
        self.read(usize::MAX).await?;
        let trailers = in_time("trailers", self.download.as_mut().unwrap().trailers()).await?;
        Ok(Message { trailers: fields(&trailers.unwrap_or_default()), ..self.message })
    }
}

pub fn fields(headers: &http::HeaderMap) -> Vec<(String, String)> {
    headers
        .iter()
        .map(|(name, value)| (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned()))
        .collect()
}

pub fn header_map(lines: &[&str]) -> http::HeaderMap {
    let field = |line: &&str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.parse::<http::HeaderName>().unwrap(), http::HeaderValue::from_bytes(value.trim().as_bytes()).unwrap())
    };
    lines.iter().map(field).collect()
}

/// The authority becomes the header `:authority`.
pub fn request_head<T>(request: &http::Request<T>) -> Message {
    let mut headers = fields(request.headers());
    headers.extend(request.uri().authority().map(|authority| (":authority".to_owned(), authority.to_string())));
    let target = request.uri().path_and_query().map_or("", |target| target.as_str());
    Message { line: format!("{} {target} HTTP/2", request.method()), headers, ..Message::default() }
}

pub fn server() -> h2::server::Builder {
    let mut builder = h2::server::Builder::new();
    builder.initial_connection_window_size(CONNECTION_WINDOW);
    builder
}
