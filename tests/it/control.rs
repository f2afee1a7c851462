//! Pipes, locks and stalls, none of which may freeze discovery, reloads, the admin port or the exit.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::unix::pipe;
use tokio::process::Command;

use crate::support::{
    Authority, Backend, Dns, Proxy, Setup, Wire, command, eventually, finish, in_time, one_route, request,
    vacant_address,
};

const QUICK_DRAIN: &str = "drain: {delay: 100ms, timeout: 10s}\n";

fn saying(word: &str) -> String {
    format!("{QUICK_DRAIN}routes: [{{respond: {{body: {word}}}}}]\n")
}

fn logging_to(log: &Path, word: &str) -> String {
    format!("access_log: {}\n{}", log.display(), saying(word))
}

/// Puts a pipe in the place of whatever is at `path`, in one step.
async fn make_pipe(path: &Path) {
    let next = path.with_extension("pipe");
    assert!(finish(Command::new("mkfifo").arg(&next), b"").await.success);
    fs::rename(next, path).unwrap();
}

async fn new_pipe() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("fifo");
    make_pipe(&path).await;
    (directory, path)
}

fn replace(path: &Path, content: impl AsRef<[u8]>) {
    let next = path.with_extension("new");
    fs::write(&next, content).unwrap();
    fs::rename(next, path).unwrap();
}

async fn wait_for_problem(proxy: &Proxy, words: &[&str]) {
    eventually(&format!("a problem mentions {words:?}"), async || {
        let routes = proxy.routes().await;
        let mut problems = routes["problems"].as_array().unwrap().iter().map(ToString::to_string);
        problems.any(|problem| words.iter().all(|word| problem.contains(word)))
    })
    .await;
}

async fn wait_for_no_problem(proxy: &Proxy) {
    eventually("no problem is left", async || proxy.routes().await["problems"].as_array().unwrap().is_empty()).await;
}

async fn health_check(proxy: &Proxy) -> crate::support::Finished {
    finish(&mut command(&["healthcheck", "--admin", &proxy.admin.to_string()]), b"").await
}

async fn assert_ends(mut proxy: Proxy) {
    proxy.signal("TERM").await;
    assert!(proxy.exit().await.success());
}

/// Reads the pipe until the line of a request for `path` comes.
async fn assert_logged(reader: pipe::Receiver, path: &str) {
    let mut lines = BufReader::new(reader).lines();
    while !in_time("a line of the log", lines.next_line()).await.unwrap().unwrap().contains(path) {}
}

#[tokio::test]
async fn a_reload_goes_on_when_the_reader_of_the_access_log_has_gone() {
    let (_directory, log) = new_pipe().await;
    let reader = pipe::OpenOptions::new().open_receiver(&log).unwrap();
    let proxy = Proxy::start(&logging_to(&log, "old")).await;
    proxy.get("/first").await;
    assert_logged(reader, "/first").await;

    // A process that another test forks may hold the reader for a moment longer.
    eventually("the reader has gone", async || pipe::OpenOptions::new().open_sender(&log).is_err()).await;
    proxy.reload(&logging_to(&log, "new")).await;
    assert_eq!(proxy.get("/").await.text(), "new");
    wait_for_problem(&proxy, &["access_log", "a pipe that nothing reads"]).await;
    assert!(health_check(&proxy).await.success);

    let reader = pipe::OpenOptions::new().open_receiver(&log).unwrap();
    wait_for_no_problem(&proxy).await;
    proxy.get("/second").await;
    assert_logged(reader, "/second").await;
    assert_ends(proxy).await;
}

#[tokio::test]
async fn it_starts_before_the_reader_of_the_access_log_and_loses_no_line() {
    let (_directory, log) = new_pipe().await;
    let proxy = Proxy::start(&logging_to(&log, "up")).await;
    assert_eq!(proxy.get("/early").await.text(), "up");
    wait_for_problem(&proxy, &["access_log", "a pipe that nothing reads"]).await;

    let reader = pipe::OpenOptions::new().open_receiver(&log).unwrap();
    wait_for_no_problem(&proxy).await;
    assert_logged(reader, "/early").await;
}

#[tokio::test]
async fn a_reload_moves_the_access_log_away_from_a_pipe_that_is_full() {
    let (directory, log) = new_pipe().await;
    let _unread = pipe::OpenOptions::new().open_receiver(&log).unwrap();
    let proxy = Proxy::start(&logging_to(&log, "old")).await;
    let long = format!("/{}", "x".repeat(32_000));
    for _ in 0..40 {
        assert_eq!(proxy.get(&long).await.status(), 200);
    }

    let file = directory.path().join("access.log");
    proxy.reload(&logging_to(&file, "new")).await;
    proxy.get("/moved").await;
    eventually("the file gets the lines", async || fs::read_to_string(&file).unwrap().contains("/moved")).await;
    assert_ends(proxy).await;
}

#[tokio::test]
async fn a_configuration_file_that_turns_into_a_pipe_is_reported_and_followed_again_afterwards() {
    let proxy = Proxy::start(&saying("old")).await;
    make_pipe(&proxy.file).await;
    wait_for_problem(&proxy, &["berthgate.yaml", "it is a pipe"]).await;
    assert_eq!(proxy.get("/").await.text(), "old");

    proxy.reload(&saying("new")).await;
    assert_eq!(proxy.get("/").await.text(), "new");
}

#[tokio::test]
async fn a_pipe_in_place_of_any_named_file_fails_one_reload_and_not_the_next() {
    let reload_with = async |setting: &str| {
        let (_directory, pipe) = new_pipe().await;
        let proxy = Proxy::start(&saying("old")).await;
        proxy.rewrite(&format!("{}{}", saying("bad"), setting.replace("PIPE", pipe.to_str().unwrap())));
        wait_for_problem(&proxy, &["fifo", "it is a pipe"]).await;
        proxy.reload(&saying("new")).await;
        assert_eq!(proxy.get("/").await.text(), "new", "{setting}");
        assert_ends(proxy).await;
    };
    tokio::join!(
        reload_with("sticky_secret: file:PIPE"),
        reload_with("certificates: [{cert_file: PIPE}]"),
        reload_with("upstreams: {app: {url: 'https://127.0.0.1:1', tls: {ca_file: PIPE}}}"),
        reload_with("auth: {staff: {basic: {users_file: PIPE}}}"),
    );
}

#[tokio::test]
async fn a_password_file_that_turns_into_a_pipe_gives_503_until_it_is_a_file_again() {
    // The password is `secret`.
    const USERS: &str = "ann:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\n";
    let directory = tempfile::tempdir().unwrap();
    let users = directory.path().join("users");
    fs::write(&users, USERS).unwrap();
    let login = format!("auth: {{staff: {{basic: {{users_file: {}}}}}}}", users.display());
    let proxy = Proxy::start(&format!("{login}\nroutes: [{{auth: staff, respond: {{body: in}}}}]")).await;
    let log_in = async || proxy.send("GET /", &["Authorization: Basic YW5uOnNlY3JldA=="], b"").await.status();

    make_pipe(&users).await;
    assert_eq!(log_in().await, 503);
    wait_for_problem(&proxy, &["auth.staff", "it is a pipe"]).await;
    replace(&users, USERS);
    assert_eq!(log_in().await, 200);
}

#[tokio::test]
async fn a_certificate_file_that_turns_into_a_pipe_is_reported_and_followed_again_afterwards() {
    let directory = tempfile::tempdir().unwrap();
    let entry = Authority::generate().issue("app.test").save(directory.path(), "site");
    let proxy = Proxy::start(&format!("certificates: [{entry}]\n{}", saying("up"))).await;
    let file = fs::read_dir(directory.path()).unwrap().next().unwrap().unwrap().path();
    let content = fs::read(&file).unwrap();

    make_pipe(&file).await;
    wait_for_problem(&proxy, &["it is a pipe", "the last good certificate stays"]).await;
    replace(&file, content);
    wait_for_no_problem(&proxy).await;
}

#[tokio::test]
async fn a_start_reads_a_pipe_that_is_written_and_gives_up_on_one_that_is_not() {
    let (_directory, secret) = new_pipe().await;
    let yaml = format!("sticky_secret: file:{}\n{}", secret.display(), saying("up"));
    let writer = std::thread::spawn(move || fs::write(secret, "a secret that is long enough for anything"));
    assert_eq!(Proxy::start(&yaml).await.get("/").await.text(), "up");
    writer.join().unwrap().unwrap();

    let (_directory, silent) = new_pipe().await;
    let ended =
        finish(command(&["run", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "-c"]).arg(silent), b"").await;
    assert!(!ended.success && ended.stderr.contains("it is a pipe"), "{ended:?}");
}

#[tokio::test]
async fn one_load_reads_a_ca_file_once_however_many_upstreams_name_it() {
    let (_directory, pipe) = new_pipe().await;
    let yaml = format!(
        "defaults: {{tls: {{ca_file: {}}}}}\n\
         upstreams: {{one: {{url: 'https://127.0.0.1:1'}}, two: {{url: 'https://127.0.0.1:2'}}}}\n{}",
        pipe.display(),
        saying("up")
    );
    let pem = fs::read(Authority::generate().file()).unwrap();
    let writer = std::thread::spawn(move || fs::write(pipe, pem));
    assert_eq!(Proxy::start(&yaml).await.get("/").await.text(), "up");
    writer.join().unwrap().unwrap();
}

#[tokio::test]
async fn a_lock_on_state_that_is_never_released_is_reported_and_stops_nothing() {
    let state = tempfile::tempdir().unwrap();
    let lock = File::create(state.path().join(".lock")).unwrap();
    lock.lock().unwrap();
    let dns = Dns::start().await;
    let backend = Backend::echo().await;
    dns.set("app.test", 1, &[backend.address.ip()]);
    let upstream = format!("upstreams: {{app: {{servers: 'app.test:{}'}}}}", backend.address.port());
    let base = format!("state: {}\n{}{upstream}\n", state.path().display(), dns.resolvers());
    let proxy = Proxy::start(&format!("{base}routes: [{{upstream: app}}]")).await;

    wait_for_problem(&proxy, &["inventory.json", "a lock that is never released"]).await;
    assert_eq!(proxy.get("/").await.backend(), backend.address);
    proxy.reload(&format!("{base}{}", saying("new"))).await;
    lock.unlock().unwrap();
    eventually("the inventory is saved", async || state.path().join("inventory.json").exists()).await;
    assert_ends(proxy).await;
}

#[tokio::test]
async fn a_pipe_in_place_of_one_of_the_aws_sdks_files_stops_only_the_calls_to_aws() {
    let start_with = async |variable: &str, words: &[&str]| {
        let (_directory, pipe) = new_pipe().await;
        let yaml = format!("discovery: {{ecs: {{clusters: [prod]}}}}\n{}", saying("up"));
        let setup = Setup::new(&yaml).without_env("AWS_ACCESS_KEY_ID").without_env("AWS_SECRET_ACCESS_KEY");
        let setup = setup.env("AWS_ROLE_ARN", "arn:aws:iam::123456789012:role/test");
        let proxy = setup.env(variable, pipe.display()).spawn().await;
        wait_for_problem(&proxy, words).await;
        assert_ends(proxy).await;
    };
    tokio::join!(
        start_with("AWS_CA_BUNDLE", &["AWS_CA_BUNDLE", "it is a pipe"]),
        start_with("AWS_CONFIG_FILE", &["cannot read the AWS config"]),
        start_with("AWS_WEB_IDENTITY_TOKEN_FILE", &["ecs:ListTasks failed"]),
    );
}

#[tokio::test]
async fn a_standard_error_that_is_full_stops_no_reload_and_no_exit() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("berthgate.yaml");
    let address = vacant_address();
    replace(&file, saying("old"));
    let (writer, _unread) = pipe::pipe().unwrap();
    writer.writable().await.unwrap();
    while writer.try_write(&[b'\n'; 512]).is_ok() {}
    let mut run = command(&["run", "--listen", &address.to_string(), "--admin", "127.0.0.1:0", "-c"]);
    let mut child = run.arg(&file).stdout(Stdio::null()).stderr(writer.into_blocking_fd().unwrap()).spawn().unwrap();
    let says = async |word: &str| match Wire::try_connect(address).await {
        Ok(mut client) => client.get("/").await.text() == word,
        Err(_) => false,
    };

    eventually("it serves", async || says("old").await).await;
    replace(&file, saying("new"));
    eventually("it has reloaded", async || says("new").await).await;
    assert!(finish(Command::new("/bin/sh").args(["-c", &format!("kill {}", child.id().unwrap())]), b"").await.success);
    assert!(in_time("berthgate to exit", child.wait()).await.unwrap().success());
}

/// The control thread reads the system's CA certificates itself, when the first upstream needs them.
#[tokio::test]
async fn a_stalled_control_thread_fails_the_health_check_and_sigterm_still_drains() {
    let directory = tempfile::tempdir().unwrap();
    let roots = directory.path().join("roots.pem");
    fs::write(&roots, include_str!("support/nobody.pem")).unwrap();
    let backend = Backend::echo().await;
    let yaml = format!("{QUICK_DRAIN}{}", one_route(&[backend.address], "", ""));
    let mut proxy = Setup::new(&yaml).env("SSL_CERT_FILE", roots.display()).start().await;
    assert!(health_check(&proxy).await.success);

    make_pipe(&roots).await;
    proxy.rewrite(&format!("upstreams: {{app: {{url: 'https://{}'}}}}\nroutes: [{{upstream: app}}]", vacant_address()));
    eventually("the health check fails", async || health_check(&proxy).await.stderr.contains("has stalled")).await;
    proxy.wait_for_diagnostic("the control thread has stalled").await;

    let mut held = proxy.connect().await;
    held.send(request("GET /hold", &[], b"")).await;
    backend.wait_for_requests(1).await;
    proxy.signal("TERM").await;
    eventually("the listener is closed", async || Wire::try_connect(proxy.address).await.is_err()).await;
    backend.release();
    assert_eq!(held.response().await.unwrap().status(), 200);
    assert_eq!(proxy.exit().await.code(), Some(1));
}
