//! What the visitors of a preview are told when its launch fails.

use std::time::{Duration, Instant};

use berthgate::demo::aws::{Behaviour, Fault, Status, Stop};
use serde_json::json;

use super::rig::{HOST, HOUR, Rig, TOKEN};
use crate::discovery::cloud::{CLUSTER, patiently};
use crate::support::{Driver, Message, Proxy, eventually, pause, request};

both_drivers!(a_waiting_visitor_is_told_of_a_failed_launch_and_never_sent_elsewhere,);

fn says_failed(page: &Message) -> bool {
    page.status() == 404 && page.text().contains("<title>Failed to start")
}

fn end_with(rig: &Rig, family: &str, end: Stop) {
    rig.behave(family, Behaviour { end: Some(end), ..Behaviour::default() });
}

async fn wait_for_failure(proxy: &Proxy, name: &str) {
    patiently(&format!("{name} has failed"), async || says_failed(&proxy.browse(name).await)).await;
}

async fn a_waiting_visitor_is_told_of_a_failed_launch_and_never_sent_elsewhere(driver: Driver) {
    let rig = Rig::new().await;
    rig.hold("web", true);
    let proxy = rig.proxy_on(driver, json!({"routes": [{"respond": {"status": 418}}]})).await;
    proxy.launch("cool", &["web"]).await;
    let mut held = proxy.connect().await;
    held.send(request("POST /order", &["Host: cool.dev.test"], b"one")).await;

    end_with(&rig, "web", Stop::failed("CannotPullContainerError: 123456789012"));
    patiently("the page gives up", async || {
        let page = proxy.browse("cool").await;
        assert!(says_failed(&page) || page.text().contains("<title>Starting"), "{page:?}");
        assert!(!page.text().contains("123456789012"));
        says_failed(&page)
    })
    .await;
    for response in [held.response().await.unwrap(), proxy.visit("cool").await] {
        assert_eq!(response.text(), "404 Not Found: the service failed to start\n");
    }
    assert_eq!(rig.calls("ecs:RunTask"), 1);
}

#[tokio::test]
async fn a_failure_is_told_by_a_replica_that_never_saw_the_task_and_only_behind_the_login() {
    let rig = Rig::new().await;
    end_with(&rig, "web", Stop::exited(1));
    end_with(&rig, "next", Stop::exited(0));
    let first = rig.proxy(json!({})).await;
    // The job of `half` runs on, and a server that exits with 0 has failed too.
    for (name, definitions) in [("cool", &["web"][..]), ("half", &["web", "job"]), ("quits", &["next"])] {
        first.launch(name, definitions).await;
        wait_for_failure(&first, name).await;
    }

    let second = rig.proxy(json!({"previews.auth.visitors": "ci"})).await;
    let browse = async || second.send("GET /", &["Host: cool.dev.test", "Accept: text/html", TOKEN], b"").await;
    patiently("the other replica knows", async || says_failed(&browse().await)).await;
    assert_eq!(second.browse("cool").await.status(), 401);
}

#[tokio::test]
async fn a_preview_that_was_stopped_or_had_long_served_falls_to_the_next_route() {
    let rig = Rig::new().await;
    let old = rig.adopted("old", HOUR, &[]).await;
    let changes = json!({"routes": [{"respond": {"status": 418}}]});
    let replicas = [rig.proxy(changes.clone()).await, rig.proxy(changes).await];
    rig.hold("web", true);
    replicas[0].launch("cool", &["web"]).await;
    eventually("the other has it", async || replicas[1].browse("cool").await.status() == 503).await;

    assert_eq!(replicas[0].api_post("terminate", json!({"subdomain": "cool"})).await.0, 200);
    assert_eq!(replicas[0].browse("cool").await.status(), 418);
    rig.crash_task(&old.id, Stop::exited(137));
    for name in ["cool", "old"] {
        patiently("it is gone", async || {
            let page = replicas[1].browse(name).await;
            assert!(!says_failed(&page), "{name}");
            page.status() == 418
        })
        .await;
    }
    rig.rounds(CLUSTER, 4).await;
    assert_eq!(replicas[1].browse("old").await.status(), 418);
    assert!(replicas[1].send("GET /list", &[HOST, TOKEN], b"").await.text().contains(">Failed<"));
}

#[tokio::test]
async fn visitors_wait_only_so_long_for_ecs_to_say_why_a_task_has_vanished() {
    let rig = Rig::new().await;
    rig.hold("web", true);
    let proxy = rig.proxy(json!({"routes": [{"respond": {"status": 418}}]})).await;
    proxy.launch("cool", &["web"]).await;
    rig.fail_mentioning("ecs:ListTasks", "STOPPED", Fault::AccessDenied);
    // A list that is under way already would go on to describe the task.
    pause(2000).await;
    let vanished = Instant::now();
    rig.crash_task(&rig.live()[0].0, Stop::exited(1));

    patiently("the next route answers", async || {
        let page = proxy.browse("cool").await;
        assert!(!says_failed(&page));
        page.status() == 418
    })
    .await;
    assert!(vanished.elapsed() >= Duration::from_secs(15));
}

#[tokio::test]
async fn a_first_launch_that_never_answers_is_called_overdue_until_it_does() {
    let rig = Rig::new().await;
    rig.behave("web", Behaviour { deaf: true, ..Behaviour::default() });
    let proxy = rig.proxy(json!({"previews.launch.timeout": "1s"})).await;
    proxy.launch("cool", &["web"]).await;
    patiently("it is overdue", async || proxy.browse("cool").await.text().contains("<title>Not started yet")).await;
    assert!(proxy.send("GET /list", &[HOST, TOKEN], b"").await.text().contains(">Not answering<"));
    assert_eq!(rig.live()[0].1.desired_status, Status::Running);

    rig.hold("web", false);
    proxy.wait_for_preview("cool", "of web:1").await;
}
