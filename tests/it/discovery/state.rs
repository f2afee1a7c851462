//! The last good inventory, kept in a directory.

use std::fs;
use std::path::Path;
use std::time::UNIX_EPOCH;

use berthgate::demo::aws::{Fault, Instance};
use serde_json::Value;

use super::cloud::{BOTH, CLUSTER, Cloud, ECS, NAMESPACE, Running, patiently};
use crate::support::{Setup, eventually, own_ip, pause};

fn config(directory: &Path) -> String {
    format!("{ECS}state: {}\n", directory.display())
}

async fn wait_until_saved(directory: &Path, task: &Running) {
    let ip = task.backend.address.ip().to_string();
    let saved = || fs::read_to_string(directory.join("inventory.json")).unwrap_or_default();
    patiently("the task is saved", async || saved().contains(&ip)).await;
    assert_eq!(serde_json::from_str::<Value>(&saved()).unwrap()["version"], 1);
}

#[tokio::test]
async fn a_restart_during_an_outage_serves_from_state_until_aws_is_back() {
    for fault in [Fault::Error, Fault::Hang] {
        let (cloud, directory) = (Cloud::new().await, tempfile::tempdir().unwrap());
        let first = cloud.tagged("web", &[("host-header", "web.test"), ("berthgate.methods", "GET")]).await;
        let proxy = cloud.start(&config(directory.path())).await;
        let second = cloud.task("web").await;
        wait_until_saved(directory.path(), &second).await;

        cloud.fail("", fault);
        drop(proxy);
        let proxy = cloud.start(&config(directory.path())).await;
        assert!(proxy.serves("web.test", &[&first, &second]).await, "{fault:?}");
        assert_eq!(proxy.send("PUT /", &["Host: web.test"], b"x").await.status(), 405);

        cloud.stop_task(&first.id);
        cloud.heal();
        patiently("AWS is believed again", async || proxy.serves("web.test", &[&second]).await).await;
    }
}

#[tokio::test]
async fn a_start_during_an_outage_does_not_erase_the_state() {
    let (cloud, directory) = (Cloud::new().await, tempfile::tempdir().unwrap());
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(&config(directory.path())).await;
    wait_until_saved(directory.path(), &task).await;
    drop(proxy);

    cloud.fail("", Fault::AccessDenied);
    for _ in 0..2 {
        let proxy = cloud.start(&config(directory.path())).await;
        let goal = cloud.calls("") + 2;
        patiently("more calls have failed", async || cloud.calls("") >= goal).await;
        assert!(proxy.serves("web.test", &[&task]).await);
    }
}

#[tokio::test]
async fn a_torn_or_newer_object_is_reported_and_left_as_it_is() {
    for content in [r#"{"version":1,"servi"#, r#"{"version":99,"from":"a later release"}"#] {
        let (cloud, directory) = (Cloud::new().await, tempfile::tempdir().unwrap());
        let file = directory.path().join("inventory.json");
        fs::write(&file, content).unwrap();
        let first = cloud.tagged("web", &[("host-header", "web.test")]).await;
        let proxy = cloud.start(&config(directory.path())).await;

        proxy.wait_for_diagnostic("inventory.json").await;
        proxy.wait_for_problem(&["inventory.json"]).await;
        let second = cloud.task("web").await;
        proxy.wait_to_serve("web.test", &[&first, &second]).await;
        cloud.rounds(CLUSTER, 3).await;
        assert_eq!(fs::read_to_string(&file).unwrap(), content);
    }
}

#[tokio::test]
async fn an_unreadable_object_does_not_make_it_ready() {
    let (cloud, directory) = (Cloud::new().await, tempfile::tempdir().unwrap());
    fs::write(directory.path().join("inventory.json"), "{").unwrap();
    cloud.fail("", Fault::Error);
    let proxy = cloud.attach(Setup::new(&config(directory.path()))).spawn().await;

    proxy.wait_for_diagnostic("inventory.json").await;
    assert_eq!(proxy.admin_get("/readyz").await.status(), 503);
}

#[tokio::test]
async fn a_state_that_cannot_be_written_is_reported_and_stops_nothing() {
    let (cloud, file) = (Cloud::new().await, tempfile::NamedTempFile::new().unwrap());
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(&config(&file.path().join("below-a-file"))).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    eventually("it is reported", async || proxy.has_problem(&["below-a-file"]).await).await;
}

fn bounded(discovery: &str, directory: &Path, max_age: &str) -> String {
    let discovery = discovery.replace("interval:", &format!("max_state_age: {max_age}, interval:"));
    format!("{discovery}state: {}\n", directory.display())
}

fn stored(directory: &Path) -> Value {
    serde_json::from_slice(&fs::read(directory.join("inventory.json")).unwrap()).unwrap()
}

fn saved_at(directory: &Path) -> u64 {
    stored(directory)["saved"].as_u64().unwrap()
}

#[tokio::test]
async fn an_inventory_past_max_state_age_is_not_served_and_a_younger_one_is() {
    let cloud = Cloud::new().await;
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(&config(directory)).await;
    wait_until_saved(directory, &task).await;
    drop(proxy);
    let mut old = stored(directory);
    let two_hours_ago = saved_at(directory) - 7200;
    old["saved"] = two_hours_ago.into();
    fs::write(directory.join("inventory.json"), old.to_string()).unwrap();

    cloud.fail("", Fault::Error);
    let strict = cloud.attach(Setup::new(&bounded(ECS, directory, "1h"))).spawn().await;
    for yaml in [config(directory), bounded(ECS, directory, "3h")] {
        let lenient = cloud.start(&yaml).await;
        assert!(lenient.serves("web.test", &[&task]).await);
        assert!(lenient.diagnostics().contains("inventory.json is 2h"), "the age is logged");
    }
    assert_eq!(strict.status_of("web.test").await, 503);
    assert_eq!(strict.admin_get("/readyz").await.status(), 503);
    assert!(strict.has_problem(&["is 2h", "past discovery.max_state_age (1h)"]).await);
    assert_eq!(saved_at(directory), two_hours_ago, "a start that hears nothing makes it no younger");

    cloud.heal();
    strict.wait_to_serve("web.test", &[&task]).await;
    eventually("it is saved anew", async || strict.problems().await.is_empty()).await;
    assert!(saved_at(directory) >= two_hours_ago + 7200);
}

#[tokio::test]
async fn an_unchanged_inventory_stays_young_only_while_every_source_confirms_it() {
    let cloud = Cloud::new().await;
    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.put_registry(NAMESPACE, "vms", &[]);
    let proxy = cloud.start(&bounded(BOTH, directory, "4s")).await;
    wait_until_saved(directory, &task).await;
    let first = saved_at(directory);
    eventually("it is saved again", async || saved_at(directory) >= first + 2).await;

    cloud.fail("ecs:", Fault::Error);
    proxy.wait_for_problem(&["ecs:prod"]).await;
    let silent_since = UNIX_EPOCH.elapsed().unwrap().as_secs();
    pause(2000).await;
    cloud.register(NAMESPACE, "vms", Instance::new("new-machine", own_ip().into(), None));
    eventually("Cloud Map's news is saved", async || stored(directory).to_string().contains("new-machine")).await;
    assert!(saved_at(directory) <= silent_since, "what ECS said is no younger for that");
}
