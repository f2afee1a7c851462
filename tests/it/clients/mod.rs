//! Programs that we did not write, against the proxy. `make test` installs them.

use std::process::Stdio;

use tokio::process::Command;

use crate::support::{Backend, Proxy, Wire, eventually, finish, noise, one_route, vacant_address};

const GRPC: &str = include_str!("grpc_echo.py");
const WEBSOCKET: &str = include_str!("websocket_echo.py");

fn python(script: &str, args: &[&str]) -> Command {
    let mut command = Command::new("python3");
    command.args(["-c", script]).args(args).stdin(Stdio::null()).kill_on_drop(true);
    command
}

#[tokio::test]
#[ignore = "needs curl"]
async fn curl_uploads_and_downloads_in_every_version() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "compress: true")).await;
    // Above 1 MiB, curl sends `Expect: 100-continue`.
    let body: String = noise(1_200_000).iter().map(|byte| char::from(b'a' + byte % 26)).collect();
    for options in [
        &["--http1.0"][..],
        &["--http1.1"],
        &["--http1.1", "-H", "Transfer-Encoding: chunked"],
        &["--http2"],
        &["--http2-prior-knowledge"],
        &["--compressed", "-H", "X-Reply-Content-Type: text/plain"],
    ] {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-fsS", "--noproxy", "*", "--data-binary", "@-"]).args(options);
        let ran = finish(curl.arg(format!("http://{}/", proxy.address)), body.as_bytes()).await;
        assert!(ran.success && ran.stdout == body, "{options:?}: {}", ran.stderr);
    }
}

#[tokio::test]
#[ignore = "needs python3 with grpcio"]
async fn a_grpc_client_reaches_a_grpc_server() {
    check_grpc("call", "").await;
}

#[tokio::test]
#[ignore = "needs python3 with grpcio"]
async fn a_grpc_client_sees_unavailable_when_the_server_dies_mid_stream() {
    check_grpc("outlive", "").await;
}

#[tokio::test]
#[ignore = "needs python3 with grpcio"]
async fn a_grpc_client_sees_deadline_exceeded_when_a_timeout_passes() {
    check_grpc("wait", "timeouts: {response: 2s, idle: 2s}").await;
}

/// Runs one of the script's commands against its server, through a proxy.
async fn check_grpc(command: &str, route_options: &str) {
    let imported = finish(&mut python("import grpc", &[]), b"").await;
    assert!(imported.success, "{}", imported.stderr);
    let address = vacant_address();
    let _server = python(GRPC, &["serve", &address.to_string()]).spawn().unwrap();
    eventually("the gRPC server listens", async || Wire::try_connect(address).await.is_ok()).await;
    let proxy =
        Proxy::start(&one_route(&[address], "protocol: h2c", &format!("path: /echo.Echo, {route_options}"))).await;
    let ran = finish(&mut python(GRPC, &[command, &proxy.address.to_string()]), b"").await;
    assert!(ran.success, "{}", ran.stderr);
}

#[tokio::test]
#[ignore = "needs python3 with websockets"]
async fn a_websocket_client_talks_and_closes_cleanly() {
    let backend = Backend::echo().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let ran =
        finish(&mut python(WEBSOCKET, &[&proxy.address.ip().to_string(), &proxy.address.port().to_string()]), b"")
            .await;
    assert!(ran.success, "{}", ran.stderr);
}

#[tokio::test]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_metrics() {
    let backend = Backend::echo().await;
    let odd = r#"  - {name: 'a "quoted" \ name', path: /odd, respond: {status: 200}}"#;
    let proxy = Proxy::start(&(one_route(&[vacant_address(), backend.address], "", "path: /in") + odd)).await;
    for path in ["/in", "/in", "/odd", "/out"] {
        proxy.get(path).await;
    }
    proxy.assert_counted(&[], 4).await;
    let checked = finish(Command::new("promtool").args(["check", "metrics"]), proxy.metrics().await.0.as_bytes()).await;
    assert!(checked.success, "{checked:?}");
}
