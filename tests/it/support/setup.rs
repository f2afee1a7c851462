//! How the binary is started.

use std::path::Path;
use std::process::Stdio;

use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::client::HOST;
use super::{Authority, Driver, Pairing, Proxy, in_time, vacant_address};

const BINARY: &str = env!("CARGO_BIN_EXE_berthgate");

/// Writes the configuration file of one proxy.
pub(super) struct Defaults {
    pub pairing: Pairing,
    /// The issuer of the listener's certificate, and its entry for `certificates`, if the pairing has TLS.
    pub tls: Option<(Authority, String)>,
}

impl Defaults {
    fn new(pairing: Pairing, directory: &Path) -> Self {
        if !pairing.tls {
            return Self { pairing, tls: None };
        }
        let authority = Authority::generate();
        let entry = authority.issue(HOST).save(directory, "listener");
        Self { pairing, tls: Some((authority, entry)) }
    }

    /// Appends the top-level keys that a test leaves out, so that its own lines keep their numbers.
    pub fn complete(&self, yaml: &str) -> String {
        let mut defaults = vec![
            ("express:", (self.pairing.driver == Driver::Express).to_string()),
            ("threads:", "1".to_owned()),
            ("listeners:", format!("[{{address: \"127.0.0.1:0\", tls: {}}}]", self.pairing.tls)),
            ("admin:", "{address: \"127.0.0.1:0\"}".to_owned()),
        ];
        if let Some((_, entry)) = &self.tls {
            defaults.push(("certificates:", format!("[{entry}]")));
        }
        let missing = defaults.iter().filter(|(key, _)| !yaml.lines().any(|line| line.starts_with(key)));
        missing.fold(format!("{yaml}\n"), |text, (key, value)| format!("{text}{key} {value}\n"))
    }
}

pub struct Setup {
    pairing: Pairing,
    yaml: Option<String>,
    args: Vec<String>,
    env: Vec<(String, Option<String>)>,
    stdout: Option<Stdio>,
    descriptors: Option<u32>,
}

impl Setup {
    /// `berthgate run -c FILE`, with one thread and free loopback ports unless `yaml` says otherwise.
    pub fn new(yaml: &str) -> Self {
        Self { yaml: Some(yaml.to_owned()), args: vec!["run".to_owned()], ..Self::without_file("run") }
    }

    /// `berthgate run` or `berthgate demo`, given free loopback ports by flags.
    pub fn without_file(subcommand: &str) -> Self {
        let args = [subcommand, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0"].map(str::to_owned).to_vec();
        Self { pairing: Pairing::PLAIN, yaml: None, args, env: Vec::new(), stdout: None, descriptors: None }
    }

    pub(super) fn pairing(self, pairing: Pairing) -> Self {
        Self { pairing, ..self }
    }

    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| (*arg).to_owned()));
        self
    }

    pub fn env(mut self, name: &str, value: impl ToString) -> Self {
        self.env.push((name.to_owned(), Some(value.to_string())));
        self
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.env.push((name.to_owned(), None));
        self
    }

    /// Sends standard output here, and not to [`Proxy::access_log`].
    pub fn stdout(self, stdout: impl Into<Stdio>) -> Self {
        Self { stdout: Some(stdout.into()), ..self }
    }

    /// Sets the soft and the hard limit on open files.
    pub fn descriptors(self, limit: u32) -> Self {
        Self { descriptors: Some(limit), ..self }
    }

    /// Starts it and waits until it is ready.
    pub async fn start(self) -> Proxy {
        let proxy = self.spawn().await;
        proxy.wait_until_ready().await;
        proxy
    }

    /// Starts it and waits only until its ports are known.
    pub async fn spawn(self) -> Proxy {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("berthgate.yaml");
        let defaults = Defaults::new(self.pairing, directory.path());
        let mut command = match self.descriptors {
            Some(limit) => isolated("/bin/sh", &["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh", BINARY]),
            None => command(&[]),
        };
        // A demo that is killed cannot remove its temporary files.
        command.args(&self.args).env("TMPDIR", directory.path()).stdout(self.stdout.unwrap_or_else(Stdio::piped));
        if let Some(yaml) = &self.yaml {
            std::fs::write(&file, defaults.complete(yaml)).unwrap();
            command.arg("-c").arg(&file);
        }
        for (name, value) in &self.env {
            match value {
                Some(value) => command.env(name, value),
                None => command.env_remove(name),
            };
        }
        Proxy::watch(command.spawn().expect("the binary starts"), defaults, file, directory).await
    }
}

/// The binary, in an environment from which it can reach no AWS account.
pub fn command(args: &[&str]) -> Command {
    isolated(BINARY, args)
}

fn isolated(program: &str, args: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(args).env_clear().stdin(Stdio::null()).stderr(Stdio::piped()).kill_on_drop(true);
    command.env("AWS_ENDPOINT_URL", format!("http://{}", vacant_address())).envs([
        ("AWS_ACCESS_KEY_ID", "test"),
        ("AWS_SECRET_ACCESS_KEY", "test"),
        ("AWS_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
        ("AWS_CONFIG_FILE", "/dev/null"),
        ("AWS_SHARED_CREDENTIALS_FILE", "/dev/null"),
        // Reading the machine's CA certificates would be most of the time that a start takes. The AWS SDK wants at
        // least one, so here is one whose key was never kept.
        ("SSL_CERT_FILE", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/support/nobody.pem")),
    ]);
    command
}

#[derive(Debug)]
pub struct Finished {
    pub success: bool,
    pub stdout: String,
    pub stderr: String,
}

/// Runs any program to its end with `input` on standard input. A missing program fails the test.
pub async fn finish(command: &mut Command, input: &[u8]) -> Finished {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
    let program = command.as_std().get_program().display().to_string();
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    let mut stdin = child.stdin.take().unwrap();
    let feed = async move { _ = stdin.write_all(input).await };
    let output = in_time(&program, async { tokio::join!(feed, child.wait_with_output()).1 }).await.unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Finished { success: output.status.success(), stdout, stderr }
}
