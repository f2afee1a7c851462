//! The commands other than a successful `run`.

use serde_json::Value;

use crate::support::{Backend, Finished, Mode, Setup, command, eventually, finish, one_route, vacant_address};

async fn berthgate(args: &[&str]) -> Finished {
    finish(&mut command(args), b"").await
}

async fn with_file(subcommand: &str, yaml: &str) -> Finished {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("gate.yaml"), yaml).unwrap();
    finish(command(&[subcommand, "-c", "gate.yaml"]).current_dir(&directory), b"").await
}

#[tokio::test]
async fn check_names_the_line_and_the_fix() {
    for (route, expected) in [
        ("upstrem: app", "did you mean `upstream`"),
        ("upstream: ap", "did you mean `app`"),
        ("split: [{upstream: app, weight: 0}]", "weight"),
        ("{upstream: app, allow: 192.0.2.0/33}", "allow"),
        ("{upstream: app, path_regex: '('}", "path_regex"),
        (r#"{upstream: app, request_headers: {set: {X-A: "a\r\nb"}}}"#, "line break"),
        ("{upstream: app, timeouts: {idle: soon}}", "idle"),
        ("{upstream: app, host: '${NOT_SET}'}", "NOT_SET"),
    ] {
        let yaml = format!("upstreams:\n  app: {{servers: '127.0.0.1:3000'}}\nroutes:\n  - {route}\n");
        let checked = with_file("check", &yaml).await;
        assert!(!checked.success && checked.stderr.contains("gate.yaml:4: "), "{route}: {checked:?}");
        assert!(checked.stderr.contains(expected), "{route}: {checked:?}");
    }
}

const BLANK: [&str; 8] =
    ["", " \n\t\n", "# routes: []\n", "---\n", "---\n# nothing\n...\n", "~", "null\n---\n", "\u{feff}"];

#[tokio::test]
async fn a_blank_file_is_refused() {
    for blank in BLANK {
        for subcommand in ["check", "run"] {
            let ran = with_file(subcommand, blank).await;
            assert!(!ran.success && ran.stderr.contains("gate.yaml: the file is empty"), "{blank:?}: {ran:?}");
        }
    }
    let inline = berthgate(&["run", "--config-yaml", "# nothing"]).await;
    assert!(!inline.success && inline.stderr.contains("--config-yaml: the file is empty"), "{inline:?}");
    assert!(with_file("check", "{}").await.success);
}

#[tokio::test]
async fn a_blank_object_in_s3_is_refused() {
    let answer = "HTTP/1.1 200 OK\r\nETag: \"1\"\r\nContent-Length: 6\r\n\r\n# none";
    let s3 = Backend::scripted(move |_| (answer.into(), true)).await;
    let mut run = command(&["run", "-c", "s3://bucket/gate.yaml"]);
    let ran = finish(run.env("AWS_ENDPOINT_URL", format!("http://{}", s3.address)), b"").await;
    assert!(!ran.success && ran.stderr.contains("s3://bucket/gate.yaml: the file is empty"), "{ran:?}");
}

#[tokio::test]
async fn beside_flags_a_file_may_start_blank_but_not_become_so() {
    let backend = Backend::echo().await;
    let directory = tempfile::tempdir().unwrap();
    let (file, draft) = (directory.path().join("gate.yaml"), directory.path().join("draft"));
    let write = |text: &str| std::fs::write(&draft, text).and_then(|()| std::fs::rename(&draft, &file)).unwrap();
    write("# to come\n");
    let args = ["-c", file.to_str().unwrap(), "--forward", &format!("http://{}", backend.address)];
    let proxy = Setup::without_file("run").args(&args).start().await;
    assert_eq!(proxy.get("/admin").await.status(), 200);

    for blank in BLANK {
        write("routes: {path: /admin, respond: {status: 403}}");
        proxy.signal("HUP").await;
        let problems = async || proxy.routes().await["problems"].to_string();
        eventually("it is loaded", async || problems().await == "[]" && proxy.get("/admin").await.status() == 403)
            .await;
        write(blank);
        proxy.signal("HUP").await;
        eventually("it is refused", async || problems().await.contains("the file is empty")).await;
        assert_eq!(proxy.get("/admin").await.status(), 403, "{blank:?}");
    }
}

const THREE_FAULTS: &str = "\
max_connections: many
upstreams:
  app: {servers: '127.0.0.1:3000', balanse: hash}
routes:
  - {host: a.test, upstream: app}
  - {host: b.test, upstream: ap}
";

#[tokio::test]
async fn every_fault_is_reported_by_check_and_at_a_reload() {
    let faults = [":1: max_connections: ", ":3: upstreams.app.balanse: ", ":6: routes.1.upstream: "];
    let checked = with_file("check", THREE_FAULTS).await;
    let lines: Vec<_> = checked.stderr.lines().collect();
    assert!(!checked.success && lines.len() == 3, "{checked:?}");
    assert!(lines.iter().zip(faults).all(|(line, fault)| line.contains(fault)), "{checked:?}");

    let proxy = Setup::new("").start().await;
    proxy.rewrite(&THREE_FAULTS.replace("many", &"many".repeat(250_000)));
    proxy.signal("HUP").await;
    for fault in faults {
        proxy.wait_for_diagnostic(fault).await;
    }
    assert!(proxy.diagnostics().len() < 5000);
    assert_eq!(proxy.diagnostics().matches("the last good configuration stays").count(), 3);
}

#[tokio::test]
async fn an_invisible_character_is_named() {
    for (route, expected) in [
        ("respond:\u{a0}{status: 204}", "gate.yaml:3: column 13 holds a non-breaking space (U+00A0)"),
        ("respond:\u{a0}\n      status: 204", "gate.yaml:3: column 13 holds a non-breaking space (U+00A0)"),
        ("respond\u{200b}: {status: 204}", "gate.yaml:3: column 12 holds a zero-width space (U+200B); remove it"),
        ("respond:\n\u{a0} \u{a0} \u{a0} status: 204", "gate.yaml:4: column 1 holds a non-breaking space"),
        ("respond: {status:\u{3000}204}", "gate.yaml:3: column 22 holds a special space (U+3000)"),
        ("respond: {status: 204\u{200e}}", "found `204<U+200E>`"),
    ] {
        let checked = with_file("check", &format!("routes:\n  - host: a.test # a\u{a0}: b\n    {route}\n")).await;
        assert!(!checked.success && checked.stderr.contains(expected), "{route}: {checked:?}");
        assert_eq!(checked.stderr.lines().count(), 1, "{route}: {checked:?}");
    }
    assert!(with_file("check", "routes:\n  - respond\u{a0}: {body: 'Prix\u{a0}: 5'}").await.success);
}

#[tokio::test]
async fn check_uses_no_network() {
    let (aws, _calls) = Backend::manual().await;
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "discovery: {ecs: {clusters: prod}}\nadmin: {token: 'ssm:/token'}").unwrap();
    let mut check = command(&["check", "-c", file.path().to_str().unwrap()]);
    let checked = finish(check.env("AWS_ENDPOINT_URL", format!("http://{}", aws.address)), b"").await;
    assert!(checked.success && aws.connections() == 0, "{checked:?}");
}

#[tokio::test]
async fn run_exits_with_the_cause_when_it_cannot_start() {
    let taken = Backend::echo().await;
    let (taken, free) = (taken.address.to_string(), "127.0.0.1:0".to_owned());
    for (listener, admin, rest, cause) in
        [(&taken, &free, "", &*taken), (&free, &taken, "", &taken), (&free, &free, "rutes: []", "gate.yaml:3")]
    {
        let ran =
            with_file("run", &format!("listeners: [{{address: '{listener}'}}]\nadmin: {{address: '{admin}'}}\n{rest}"))
                .await;
        assert!(!ran.success && ran.stderr.contains(cause) && !ran.stderr.contains("panicked"), "{ran:?}");
    }
    let missing = berthgate(&["check", "-c", "no-such-file.yaml"]).await;
    assert!(!missing.success && missing.stderr.contains("no-such-file.yaml"), "{missing:?}");
}

#[tokio::test]
async fn a_second_instance_does_not_share_the_port_of_the_first() {
    let first = Setup::new("").start().await;
    let yaml = format!("listeners: [{{address: '{}'}}]\nadmin: {{address: '127.0.0.1:0'}}", first.address);
    let second = with_file("run", &yaml).await;
    assert!(!second.success && second.stderr.contains(&first.address.to_string()), "{second:?}");
}

#[tokio::test]
async fn flags_and_their_variables_override_the_file() {
    let (listen, admin) = (vacant_address(), vacant_address());
    let setup = Setup::new("").args(&["--listen", &listen.to_string()]).env("BERTHGATE_LISTEN", "127.0.0.1:0");
    let proxy = setup.env("BERTHGATE_ADMIN", admin).start().await;
    assert_eq!((proxy.address, proxy.admin), (listen, admin));
}

#[tokio::test]
async fn routes_shows_the_running_instance() {
    let backend = Backend::echo().await;
    let proxy = Setup::new(&one_route(&[backend.address], "", "host: app.test")).start().await;
    let admin = proxy.admin.to_string();
    let table = berthgate(&["routes", "--admin", &admin]).await;
    assert!(
        table.success && table.stdout.contains("app.test") && table.stdout.contains(&backend.address.to_string()),
        "{table:?}"
    );
    let json = berthgate(&["routes", "--json", "--admin", &admin]).await;
    assert_eq!(serde_json::from_str::<Value>(&json.stdout).unwrap(), proxy.routes().await);
}

#[tokio::test]
async fn explain_names_the_route_and_why_a_backend_is_out() {
    let [well, sick] = Backend::siblings().await;
    sick.set(Mode::Answer(500));
    let yaml = one_route(&[well.address, sick.address], "health_check: {interval: 50ms}", "host: app.test, path: /api");
    let proxy = Setup::new(&yaml).start().await;
    proxy.wait_for_state("app", sick.address, "unhealthy").await;
    let admin = proxy.admin.to_string();
    let taken = berthgate(&["explain", "https://APP.test/x/../api/users?page=2", "--admin", &admin]).await;
    for part in ["main", &well.address.to_string(), &sick.address.to_string(), "health"] {
        assert!(taken.success && taken.stdout.contains(part), "{part} is not in {taken:?}");
    }
    let missed = berthgate(&["explain", "http://other.test/", "--admin", &admin]).await;
    assert!(missed.stdout.to_lowercase().contains("no route"), "{missed:?}");
}

#[tokio::test]
async fn healthcheck_passes_only_beside_a_running_instance() {
    let proxy = Setup::new("").start().await;
    assert!(berthgate(&["healthcheck", "--admin", &proxy.admin.to_string()]).await.success);
    let nobody = vacant_address().to_string();
    for subcommand in ["healthcheck", "routes"] {
        let failed = berthgate(&[subcommand, "--admin", &nobody]).await;
        assert!(!failed.success && failed.stderr.contains(&nobody), "{failed:?}");
    }
}

#[tokio::test]
async fn completions_know_the_subcommands() {
    for shell in ["bash", "zsh", "fish"] {
        let script = berthgate(&["completions", shell]).await;
        assert!(script.success && script.stdout.contains("healthcheck"), "{shell}: {}", script.stderr);
    }
}
