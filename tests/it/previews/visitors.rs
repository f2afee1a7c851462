//! Which task a visitor reaches, and what happens while there is none.

use std::collections::BTreeSet;

use berthgate::demo::aws::{Behaviour, Definition, Fault, Network};
use serde_json::json;

use super::rig::{HOUR, Rig};
use crate::discovery::cloud::{CLUSTER, PORT, patiently};
use crate::support::{Driver, Load, WebSocket, Wire, eventually, pause, request};

both_drivers!(a_visitor_waits_for_a_preview_that_is_starting,);

#[tokio::test]
async fn previews_of_mirage_ecs_are_adopted() {
    let rig = Rig::new().await;
    let encoded = rig.adopted("cool", HOUR, &[]).await;
    let literal = rig.adopted("", HOUR, &[("Subdomain", "older")]).await;
    rig.adopted("foreign", HOUR, &[("ManagedBy", "Terraform")]).await;
    let proxy = rig.proxy(json!({})).await;

    assert!(proxy.serves("older.dev.test", &[&literal]).await);
    for host in ["cool.dev.test", "COOL.dev.test:8080", "cool.more.dev.test"] {
        assert!(proxy.serves(host, &[&encoded]).await, "{host}");
    }
    assert_eq!(proxy.get_host("cool.dev.test", "/a//b?c=..").await.status(), 200);
    let seen = encoded.backend.last();
    assert_eq!((seen.target(), seen.header("host")), ("/a//b?c=..", Some("cool.dev.test")));
    WebSocket::connect(proxy.address, "ws://cool.dev.test/").await.assert_echoes("hello").await;
    for (host, status) in [("foreign.dev.test", 404), ("dev.test", 404), ("other.test", 404), ("192.0.2.1:80", 200)] {
        assert_eq!(proxy.status_of(host).await, status, "{host}");
    }
    let listed = proxy.listed("running").await;
    assert_eq!((listed.len(), &listed[0]["subdomain"], &listed[0]["branch"]), (2, &json!("cool"), &json!("old")));

    proxy.launch("cool", &["web"]).await;
    proxy.wait_for_preview("cool", "of web:1").await;
    eventually("the adopted task is replaced", async || !rig.is_live(&encoded.id)).await;
}

async fn a_visitor_waits_for_a_preview_that_is_starting(driver: Driver) {
    let rig = Rig::new().await;
    rig.hold("web", true);
    let proxy = rig.proxy_on(driver, json!({})).await;
    proxy.launch("cool", &["web"]).await;
    let asleep = async || proxy.metrics().await.sum("berthgate_upstream_asleep", &[("upstream", "preview:cool")]);

    let page = proxy.browse("cool").await;
    assert!(page.status() == 503 && page.header("retry-after").is_some(), "{page:?}");
    assert!(page.text().contains("<title>Starting"), "{}", page.text());
    assert_eq!(asleep().await, 1.0);
    let mut held = proxy.connect().await;
    held.send(request("POST /order", &["Host: cool.dev.test"], b"one")).await;
    rig.behave("web", Behaviour { deaf: true, ..Behaviour::default() });
    rig.rounds(CLUSTER, 2).await;
    assert_eq!(proxy.browse("cool").await.status(), 503);

    rig.hold("web", false);
    let response = held.response().await.unwrap();
    assert!(response.text().contains("answered POST /order"), "{response:?}");
    assert_eq!(asleep().await, 0.0);
}

#[tokio::test]
async fn an_exact_name_wins_then_the_earliest_pattern_then_the_files_routes() {
    let rig = Rig::new().await;
    let earliest = rig.adopted("pr-*", 3 * HOUR, &[]).await;
    rig.adopted("pr-1?", 2 * HOUR, &[]).await;
    let class = rig.adopted("v[0-9]", 2 * HOUR, &[]).await;
    let exact = rig.adopted("pr-12", HOUR, &[]).await;
    let proxy = rig.proxy(json!({"routes": [{"respond": {"status": 418}}]})).await;

    for (name, task) in [("pr-12", &exact), ("pr-13", &earliest), ("pr-x", &earliest), ("v7", &class)] {
        assert_eq!(proxy.visit(name).await.backend(), task.backend.address, "{name}");
    }
    assert_eq!(proxy.visit("vx").await.status(), 418);
}

#[tokio::test]
async fn each_listener_reaches_its_port_in_whichever_task_maps_it() {
    let rig = Rig::new().await;
    rig.define_with("app-ports", &[("app", &[PORT, PORT + 1])]);
    rig.define_with("app-admin", &[("admin", &[PORT + 2])]);
    let listeners = [1, 2, 3].map(|n| json!({"address": format!("127.0.0.{n}:0"), "preview_port": PORT + n}));
    let listeners = [&[json!({"address": "127.0.0.4:0"})], &listeners[..]].concat();
    let proxy = rig.proxy(json!({"listeners": listeners, "previews.port": PORT})).await;
    proxy.launch("cool", &["app-ports", "app-admin", "web"]).await;
    proxy.wait_for_preview("cool", "").await;
    let ask = async |listener: usize| {
        Wire::connect(proxy.listeners[listener]).await.exchange(request("GET /", &["Host: cool.dev.test"], b"")).await
    };

    for (listener, definition) in [(1, "app-ports:1"), (2, "app-admin:1")] {
        let text = ask(listener).await.text();
        assert!(text.contains(definition) && text.contains(&format!("PORT={}", PORT + listener as u16)), "{text}");
    }
    assert_eq!(ask(3).await.status(), 404);
    let mut replies = BTreeSet::new();
    eventually("both tasks with the first port answer", async || {
        replies.insert(ask(0).await.text());
        replies.iter().filter(|text| text.contains(&format!("PORT={PORT}"))).count() == 2
    })
    .await;
}

#[tokio::test]
async fn a_task_in_bridge_mode_is_reached_at_its_hosts_port() {
    let rig = Rig::new().await;
    rig.define(Definition::new("app-bridged", Network::Bridge, 80));
    let proxy = rig.proxy(json!({"previews.launch": {"launch_type": "ec2"}, "previews.port": 80})).await;
    proxy.launch("cool", &["app-bridged"]).await;
    proxy.wait_for_preview("cool", "PORT=80\n").await;
}

#[tokio::test]
async fn the_response_timeout_gives_504() {
    let rig = Rig::new().await;
    let _task = rig.adopted("cool", HOUR, &[]).await;
    let proxy = rig.proxy(json!({"previews.timeouts": {"response": "200ms"}})).await;
    assert_eq!(proxy.get_host("cool.dev.test", "/hold").await.status(), 504);
}

#[tokio::test]
async fn routes_survive_an_ecs_outage() {
    let rig = Rig::new().await;
    let task = rig.adopted("cool", HOUR, &[]).await;
    let proxy = rig.proxy(json!({})).await;
    let load = Load::mixed(proxy.address, "cool.dev.test");

    for (calls, fault) in [("ecs:DescribeTasks", Fault::AccessDenied), ("ecs:", Fault::Error)] {
        rig.fail(calls, fault);
        let (status, answer) = proxy.api_get("list").await;
        assert_eq!((status, answer.get("result")), (500, Some(&json!(null))));
        pause(2000).await;
    }
    assert_eq!(proxy.try_launch("cool", &["web"]).await.0, 500);
    assert_eq!(proxy.api_post("terminate", json!({"subdomain": "cool"})).await.0, 500);
    load.assert_none_failed().await;

    rig.stop_task(&task.id);
    rig.heal();
    patiently("ECS is believed again", async || proxy.browse("cool").await.status() == 404).await;
}
