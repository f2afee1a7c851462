//! Launching a name that is already serving.

use berthgate::demo::aws::{Behaviour, Container, Definition, Health, Network, Status, Stop};
use futures_util::future::join_all;
use serde_json::json;

use super::rig::{HOST, HOUR, Rig, TOKEN};
use crate::discovery::cloud::{CLUSTER, PORT};
use crate::support::{Driver, Load, Proxy, eventually};

async fn serving_web(rig: &Rig) -> Proxy {
    let proxy = rig.proxy(json!({})).await;
    proxy.launch("cool", &["web"]).await;
    proxy.wait_for_preview("cool", "of web:1").await;
    proxy
}

/// Lets enough rounds pass for a switch and a stop, and sees that neither came.
async fn assert_web_stays(rig: &Rig, proxy: &Proxy) {
    rig.rounds(CLUSTER, 5).await;
    assert!(proxy.visit("cool").await.text().contains("of web:1"));
    assert_eq!(rig.live_definitions()[0], "web:1");
}

#[tokio::test]
async fn a_relaunch_under_load_fails_no_request() {
    let rig = Rig::new().await;
    let proxy = serving_web(&rig).await;
    let load = Load::mixed(proxy.address, "cool.dev.test");

    rig.hold("next", true);
    proxy.launch("cool", &["next"]).await;
    let listed: Vec<_> = proxy.listed("running").await.iter().map(|task| task["taskdef"].clone()).collect();
    assert_eq!(listed, ["next:1", "web:1"]);
    assert_web_stays(&rig, &proxy).await;

    rig.behave("next", Behaviour { deaf: true, ..Behaviour::default() });
    eventually("it is RUNNING", async || rig.live()[1].1.last_status == Status::Running).await;
    assert_web_stays(&rig, &proxy).await;

    rig.hold("next", false);
    proxy.wait_for_preview("cool", "of next:1").await;
    rig.wait_for_live(&["next:1"]).await;
    rig.rounds(CLUSTER, 1).await;
    load.assert_none_failed().await;
    println!("{} requests", proxy.metrics().await.sum("berthgate_requests_total", &[("route", "preview:cool")]));
}

#[tokio::test]
async fn two_replicas_switch_with_no_failed_request_and_agree_on_a_terminate() {
    let rig = Rig::new().await;
    let replicas = [serving_web(&rig).await, rig.proxy_on(Driver::Pingora, json!({})).await];
    replicas[1].wait_for_preview("cool", "of web:1").await;
    let loads = replicas.each_ref().map(|proxy| Load::mixed(proxy.address, "cool.dev.test"));

    replicas[1].launch("cool", &["next"]).await;
    rig.wait_for_live(&["next:1"]).await;
    rig.rounds(CLUSTER, 2).await;
    for (load, proxy) in loads.into_iter().zip(&replicas) {
        load.assert_none_failed().await;
        assert!(proxy.visit("cool").await.text().contains("of next:1"));
    }

    assert_eq!(replicas[0].api_post("terminate", json!({"subdomain": "cool"})).await.0, 200);
    eventually("the other has noticed", async || replicas[1].browse("cool").await.status() == 404).await;
}

#[tokio::test]
async fn a_failed_relaunch_is_rolled_back_and_shows_the_reason() {
    let rig = Rig::new().await;
    let proxy = serving_web(&rig).await;
    let load = Load::mixed(proxy.address, "cool.dev.test");

    for end in [Stop::failed("CannotPullContainerError: not found"), Stop::exited(1)] {
        rig.behave("job", Behaviour { end: Some(end.clone()), ..Behaviour::default() });
        proxy.launch("cool", &["next", "job"]).await;
        rig.wait_for_live(&["web:1"]).await;
        assert!(proxy.visit("cool").await.text().contains("of web:1"));
        let stopped = proxy.listed("stopped").await;
        let gives_reason = |text: &str| text.contains(&end.reason);
        assert!(stopped.iter().filter_map(|task| task["stopped_reason"].as_str()).any(gives_reason), "{stopped:?}");
        let page = async || proxy.send("GET /list", &[HOST, TOKEN], b"").await.text();
        eventually("the page gives the reason", async || gives_reason(&page().await)).await;
    }
    load.assert_none_failed().await;
}

#[tokio::test]
async fn a_task_that_exits_with_zero_does_not_fail_its_launch() {
    let rig = Rig::new().await;
    let proxy = serving_web(&rig).await;
    rig.behave("job", Behaviour { end: Some(Stop::exited(0)), ..Behaviour::default() });
    proxy.launch("cool", &["next", "job"]).await;
    proxy.wait_for_preview("cool", "of next:1").await;
    rig.wait_for_live(&["next:1"]).await;
}

#[tokio::test]
async fn a_relaunch_waits_for_all_its_tasks_and_their_health_checks() {
    let rig = Rig::new().await;
    let containers = vec![Container { health_check: true, ..Container::new("worker", &[]) }];
    rig.define(Definition { containers, ..Definition::new("app-checked", Network::Awsvpc, PORT) });
    rig.behave("app-checked", Behaviour { deaf: true, ..Behaviour::default() });
    let proxy = serving_web(&rig).await;
    proxy.launch("cool", &["next", "app-checked"]).await;
    assert_web_stays(&rig, &proxy).await;

    let (id, _) = rig.live().into_iter().find(|(_, task)| task.definition == "app-checked:1").unwrap();
    rig.update_task(&id, |task| task.health = Health::Healthy);
    proxy.wait_for_preview("cool", "of next:1").await;
}

#[tokio::test]
async fn a_relaunch_that_takes_too_long_is_stopped_but_a_first_launch_is_not() {
    let rig = Rig::new().await;
    let old = rig.adopted("cool", HOUR, &[]).await;
    let proxy = rig.proxy(json!({"previews.launch.timeout": "1s"})).await;
    for (name, family) in [("first", "web"), ("cool", "next")] {
        rig.hold(family, true);
        proxy.launch(name, &[family]).await;
    }
    rig.wait_for_live(&["adopted:1", "web:1"]).await;
    assert!(proxy.serves("cool.dev.test", &[&old]).await);
}

#[tokio::test]
async fn launches_of_one_name_at_once_leave_one_task() {
    let rig = Rig::new().await;
    let replicas = [rig.proxy(json!({})).await, rig.proxy(json!({})).await];
    join_all(replicas.iter().cycle().take(6).map(|proxy| proxy.launch("cool", &["web"]))).await;
    rig.wait_for_live(&["web:1"]).await;
    rig.rounds(CLUSTER, 8).await;
    let (id, _) = rig.live().remove(0);
    for proxy in &replicas {
        assert!(proxy.visit("cool").await.text().contains(&id[..8]));
    }
}
