//! What the server decides for the page's forms. `tests/py/test_previews_page.py` has the page itself.

use futures_util::future::join_all;
use serde_json::json;

use super::rig::{FORM, HOST, HOUR, ORIGIN, Rig, TOKEN};
use crate::support::{Message, Proxy, eventually};

const UNASKED: &str = "subdomain=cool&branch=main&taskdef=web&page[confirmed]=nothing";

async fn post(proxy: &Proxy, path: &str, form: &str) -> Message {
    proxy.send(&format!("POST {path}"), &[HOST, TOKEN, FORM, ORIGIN], form.as_bytes()).await
}

#[tokio::test]
async fn of_forms_that_are_sent_at_once_one_launches_and_another_replica_asks_too() {
    let rig = Rig::new().await;
    let replicas = [rig.proxy(json!({})).await, rig.proxy(json!({})).await];
    let answers = join_all([0; 4].map(|_| post(&replicas[0], "/launch", UNASKED))).await;
    let mut statuses: Vec<_> = answers.iter().map(Message::status).collect();
    statuses.sort_unstable();
    assert_eq!(statuses, [303, 409, 409, 409]);

    for path in ["/launch", "/terminate"] {
        assert_eq!(post(&replicas[1], path, UNASKED).await.status(), 409, "{path}");
    }
    assert_eq!((rig.calls("ecs:RunTask"), rig.calls("ecs:StopTask")), (1, 0));
}

#[tokio::test]
async fn a_preview_of_mirage_ecs_is_asked_about_but_a_script_never_is() {
    let rig = Rig::new().await;
    let _old = rig.adopted("cool", HOUR, &[]).await;
    let routes = json!([{"host": "wiki.dev.test", "respond": {"status": 418}}]);
    let proxy = rig.proxy(json!({"routes": routes, "previews.compat_v1": true})).await;
    let refusal = post(&proxy, "/launch", UNASKED).await;
    assert!(refusal.status() == 409 && refusal.text().contains("branch: old"), "{refusal:?}");

    assert_eq!(post(&proxy, "/api/launch", UNASKED).await.status(), 200);
    for name in ["cool", "wiki"] {
        let form = format!("subdomain={name}&branch=main&taskdef=web");
        assert_eq!(post(&proxy, "/launch", &form).await.status(), 303, "{name}");
    }
}

#[tokio::test]
async fn a_masked_value_reaches_its_task_but_no_answer_and_no_other_preview() {
    let rig = Rig::new().await;
    let proxy =
        rig.proxy(json!({"previews.parameters": [{"name": "branch", "env": "GIT_BRANCH", "mask": true}]})).await;
    let launch = json!({"subdomain": "cool", "branch": "hush", "taskdef": ["web"]});
    assert_eq!(proxy.api_post("launch", launch).await.0, 200);
    proxy.wait_for_preview("cool", "GIT_BRANCH=hush").await;

    let id = rig.live().remove(0).0;
    for target in ["/api/list", "/list", "/launcher?subdomain=cool", &format!("/trace/{id}")] {
        let answer = proxy.send(&format!("GET {target}"), &[HOST, TOKEN], b"").await;
        assert!(answer.text().contains(&id) && !answer.text().contains("hush"), "{target}: {answer:?}");
    }
    let copy = format!("subdomain=other&taskdef=web&page[confirmed]=nothing&page[source]={id}");
    assert_eq!(post(&proxy, "/launch", &copy).await.status(), 400);
}

#[tokio::test]
async fn a_preview_that_no_listener_reaches_is_not_listed_as_serving() {
    let rig = Rig::new().await;
    let proxy = rig.proxy(json!({"previews.port": 1})).await;
    proxy.launch("cool", &["web"]).await;
    let list = async || proxy.send("GET /list", &[HOST, TOKEN], b"").await.text();
    eventually("the list says so", async || list().await.contains("No listener leads to a port")).await;
    assert!(!list().await.contains("Serving"));
    assert_eq!(proxy.visit("cool").await.status(), 404);
}
