//! A running berthgate. It is killed when it is dropped, and a failing test shows what it said.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncRead, BufReader};
use tokio::process::{Child, Command};

use super::setup::Defaults;
use super::{Client, Message, Metrics, Setup, TlsClient, Wire, eventually, eventually_some, finish, in_time, request};

const RELOADED: &str = "configuration loaded";

type Lines = Arc<Mutex<Vec<String>>>;

pub struct Proxy {
    /// The first listener.
    pub address: SocketAddr,
    pub listeners: Vec<SocketAddr>,
    pub admin: SocketAddr,
    pub file: PathBuf,
    defaults: Defaults,
    child: Child,
    stdout: Lines,
    stderr: Lines,
    _directory: TempDir,
}

impl Proxy {
    /// Starts it as [`Setup::new`] says.
    pub async fn start(yaml: &str) -> Self {
        Setup::new(yaml).start().await
    }

    pub(super) async fn watch(mut child: Child, defaults: Defaults, file: PathBuf, directory: TempDir) -> Self {
        let (stdout, stderr) = (collect(child.stdout.take()), collect(child.stderr.take()));
        let unknown = SocketAddr::from(([127, 0, 0, 1], 0));
        let (address, admin, listeners) = (unknown, unknown, Vec::new());
        let mut proxy =
            Self { address, listeners, admin, file, defaults, child, stdout, stderr, _directory: directory };
        proxy.admin = eventually_some("the ports are announced", async || {
            let admin = proxy.announced("listening for admin on ").pop();
            // The collector lets go of the lines when standard error ends.
            assert!(admin.is_some() || Arc::strong_count(&proxy.stderr) > 1, "berthgate exited at start");
            admin
        })
        .await;
        proxy.listeners = proxy.announced("listening for clients on ");
        proxy.address = proxy.listeners[0];
        proxy
    }

    fn announced(&self, phrase: &str) -> Vec<SocketAddr> {
        let address = |line: &String| line.split_once(phrase)?.1.split([' ', '"', ',', '\x1b']).next()?.parse().ok();
        self.stderr.lock().iter().filter_map(address).collect()
    }

    pub async fn wait_until_ready(&self) {
        eventually("berthgate is ready", async || self.admin_get("/readyz").await.status() == 200).await;
    }

    /// A client in the protocol of the pairing that started this proxy. The methods below all speak HTTP/1.1.
    pub fn client(&self) -> Client {
        let tls = self.defaults.tls.as_ref().map(|(authority, _)| TlsClient::new(authority));
        Client::new(self.defaults.pairing.client, self.address, tls)
    }

    pub async fn connect(&self) -> Wire {
        Wire::connect(self.address).await
    }

    /// A GET for the host `app.test`, on a new connection.
    pub async fn get(&self, target: &str) -> Message {
        self.connect().await.get(target).await
    }

    pub async fn get_host(&self, host: &str, target: &str) -> Message {
        self.send(&format!("GET {target}"), &[&format!("Host: {host}")], b"").await
    }

    /// Sends what [`request`] builds, on a new connection.
    pub async fn send(&self, start: &str, headers: &[&str], body: &[u8]) -> Message {
        self.connect().await.exchange(request(start, headers, body)).await
    }

    /// Sends a GET and leaves the response to be read.
    pub async fn begin(&self, target: &str) -> Wire {
        let mut wire = self.connect().await;
        wire.send(request(&format!("GET {target}"), &[], b"")).await;
        wire
    }

    pub async fn admin_get(&self, target: &str) -> Message {
        let bytes = request(&format!("GET {target}"), &[&format!("Host: {}", self.admin)], b"");
        Wire::connect(self.admin).await.exchange(bytes).await
    }

    pub async fn metrics(&self) -> Metrics {
        let response = self.admin_get("/metrics").await;
        assert_eq!(response.status(), 200);
        Metrics(response.text())
    }

    /// A request is counted after its last byte has left, so its client may be ahead of the metric.
    pub async fn assert_counted(&self, labels: &[(&str, &str)], requests: usize) {
        let reached = async || {
            let counted = self.metrics().await.sum("berthgate_requests_total", labels);
            (counted >= requests as f64).then_some(counted)
        };
        let counted = eventually_some(&format!("{requests} requests with {labels:?} are counted"), reached).await;
        assert_eq!(counted, requests as f64, "{labels:?}");
    }

    /// `GET /api/routes`.
    pub async fn routes(&self) -> Value {
        let response = self.admin_get("/api/routes").await;
        serde_json::from_slice(&response.body).unwrap_or_else(|_| panic!("not JSON: {}", response.text()))
    }

    /// The address and state of each backend of an upstream.
    pub async fn backends(&self, upstream: &str) -> Vec<(SocketAddr, String)> {
        let routes = self.routes().await;
        let named = routes["upstreams"].as_array().unwrap().iter().filter(|entry| entry["name"] == upstream);
        let text = |value: &Value| value.as_str().unwrap().to_owned();
        let backends = named.flat_map(|entry| entry["backends"].as_array().unwrap());
        backends.map(|backend| (text(&backend["address"]).parse().unwrap(), text(&backend["state"]))).collect()
    }

    pub async fn wait_for_state(&self, upstream: &str, backend: SocketAddr, state: &str) {
        let wanted = (backend, state.to_owned());
        eventually(&format!("{backend} is {state}"), async || self.backends(upstream).await.contains(&wanted)).await;
    }

    /// Standard error so far.
    pub fn diagnostics(&self) -> String {
        self.stderr.lock().join("\n")
    }

    pub async fn wait_for_diagnostic(&self, text: &str) {
        eventually(&format!("standard error says {text:?}"), async || self.diagnostics().contains(text)).await;
    }

    /// Standard output so far.
    pub fn output(&self) -> String {
        self.stdout.lock().join("\n")
    }

    pub fn access_log(&self) -> Vec<Value> {
        self.output()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}")))
            .collect()
    }

    /// Waits for the first line of the access log whose `key` has this value.
    pub async fn logged(&self, key: &str, value: impl Into<Value>) -> Value {
        let value = value.into();
        let find = async || self.access_log().into_iter().find(|line| line[key] == value);
        eventually_some(&format!("the access log has {key} = {value}"), find).await
    }

    /// Replaces the file in one step, and sends no signal.
    pub fn rewrite(&self, yaml: &str) {
        let next = self.file.with_extension("next");
        std::fs::write(&next, self.defaults.complete(yaml)).unwrap();
        std::fs::rename(next, &self.file).unwrap();
    }

    /// Replaces the file with a different one, sends SIGHUP and waits until it is loaded.
    pub async fn reload(&self, yaml: &str) {
        let loads = || self.stderr.lock().iter().filter(|line| line.contains(RELOADED)).count();
        let before = loads();
        self.rewrite(yaml);
        self.signal("HUP").await;
        eventually("the file is loaded again", async || loads() > before).await;
    }

    pub fn id(&self) -> u32 {
        self.child.id().expect("berthgate is running")
    }

    /// Its resident heap and stacks, in KiB. Only Linux tells.
    pub fn memory(&self) -> Option<usize> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).expect("the status has RssAnon");
        Some(line.trim_end_matches("kB").trim().parse().unwrap())
    }

    /// Sends `HUP`, `INT` or `TERM`.
    pub async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(finish(Command::new("/bin/sh").args(["-c", &kill]), b"").await.success);
    }

    pub async fn exit(&mut self) -> ExitStatus {
        in_time("berthgate to exit", self.child.wait()).await.unwrap()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let diagnostics = self.diagnostics();
        if std::thread::panicking() {
            let log = self.stdout.lock();
            eprintln!(
                "berthgate said:\n{diagnostics}\nand last logged:\n{}",
                log[log.len().saturating_sub(10)..].join("\n")
            );
        } else {
            // A panic in one connection's task would otherwise pass for a closed connection.
            assert!(!diagnostics.contains("panicked at"), "berthgate panicked:\n{diagnostics}");
        }
    }
}

fn collect(pipe: Option<impl AsyncRead + Unpin + Send + 'static>) -> Lines {
    let lines = Lines::default();
    if let Some(pipe) = pipe {
        let (mut reader, lines) = (BufReader::new(pipe).lines(), lines.clone());
        tokio::spawn(async move {
            while let Ok(Some(line)) = reader.next_line().await {
                lines.lock().push(line);
            }
        });
    }
    lines
}
