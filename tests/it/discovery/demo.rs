//! `berthgate demo`, as a newcomer meets it.

use std::collections::BTreeSet;

use super::cloud::{Cloud, patiently};
use crate::support::{Load, Setup, eventually};

#[tokio::test]
async fn the_demo_serves_the_hosts_that_its_guide_names_and_leaves_the_users_account_alone() {
    let users_account = Cloud::new().await;
    let setup = users_account.attach(Setup::without_file("demo")).env("AWS_ENDPOINT_URL_ECS", users_account.endpoint());
    let proxy = setup.start().await;
    eventually("the guide is printed", async || proxy.output().contains("/metrics")).await;

    let samples = [
        ("www.example.com", "of web:1", 3),
        ("api.example.com", "of api:1", 3),
        ("shop.example.com", "of shop:1", 2),
        ("legacy.example.com", "the ALB", 1),
    ];
    for (host, name, tasks) in samples {
        assert!(proxy.output().contains(&format!("curl -H 'Host: {host}' http://{}/", proxy.address)), "{host}");
        let mut replies = BTreeSet::new();
        for _ in 0..12 {
            replies.insert(proxy.get_host(host, "/").await.text());
        }
        assert_eq!(replies.iter().filter(|reply| reply.contains(name)).count(), tasks, "{replies:#?}");
    }
    for (token, status) in [("X-Token: demo", 200), ("X-Token: guess", 401)] {
        assert_eq!(proxy.send("GET /", &["Host: staff.example.com", token], b"").await.status(), status);
    }
    let command = proxy.output().lines().find(|line| line.contains(" routes --admin ")).unwrap().to_owned();
    let shown = tokio::process::Command::new("/bin/sh").args(["-c", &command]).env_clear().output().await.unwrap();
    assert!(shown.stdout.starts_with(b"Routes ("), "{command}: {shown:?}");
    assert_eq!(proxy.problems().await, [""; 0]);
    assert_eq!(users_account.calls(""), 0);
}

#[tokio::test]
async fn the_demo_needs_no_credentials_and_rolls_a_deployment_that_fails_no_request() {
    let setup = Setup::without_file("demo").without_env("AWS_ACCESS_KEY_ID").without_env("AWS_SECRET_ACCESS_KEY");
    let proxy = setup.without_env("AWS_REGION").start().await;
    patiently("a deployment begins", async || proxy.output().contains("deploying web:2")).await;

    let load = Load::gets(proxy.address, "www.example.com");
    patiently("it ends", async || proxy.output().contains("every task runs web:2")).await;
    load.assert_none_failed().await;
    assert!(proxy.get_host("www.example.com", "/").await.text().contains("of web:2"));
}

#[tokio::test]
async fn the_demo_launches_a_preview_and_wakes_a_service() {
    let proxy = Setup::without_file("demo").start().await;
    let headers = ["Host: previews.localhost", "X-Token: demo", "Content-Type: application/json"];
    let launch = async |definition: &str| {
        let body = format!(r#"{{"subdomain": "login", "branch": "feature/login", "taskdef": ["{definition}"]}}"#);
        assert_eq!(proxy.send("POST /api/launch", &headers, body.as_bytes()).await.status(), 200);
    };
    assert_eq!(proxy.get_host("previews.localhost", "/").await.status(), 200);

    launch("storefront").await;
    let (preview, woken) =
        tokio::join!(proxy.get_host("login.localhost", "/"), proxy.get_host("reports.localhost", "/"));
    assert!(preview.text().contains("GIT_BRANCH=feature/login"), "{preview:?}");
    assert!(woken.text().contains("of reports:1"), "{woken:?}");

    launch("broken").await;
    let page = async || proxy.get_host("previews.localhost", "/list").await.text();
    eventually("the page gives the reason", async || page().await.contains("CannotPullContainerError")).await;
    assert!(proxy.get_host("login.localhost", "/").await.text().contains("of storefront:1"));
}

#[tokio::test]
async fn the_demo_ships_a_bad_revision_which_berthgate_catches_and_rolls_back() {
    let proxy = Setup::without_file("demo").start().await;
    patiently("it is reported", async || proxy.has_problem(&["ecs:demo/checkout", "checkout:2 is held back"]).await)
        .await;
    patiently("it is rolled back", async || proxy.output().contains("checkout:2 is rolled back")).await;

    assert!(proxy.output().contains("berthgate caught checkout:2"), "{}", proxy.output());
    assert!(proxy.get_host("checkout.example.com", "/").await.text().contains("of checkout:1"));
    eventually("the problem is gone", async || proxy.problems().await.is_empty()).await;
}
