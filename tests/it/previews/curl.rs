//! Every route, asked as a CI script asks it: by curl.

use std::time::SystemTime;

use serde_json::{Value, json};
use tokio::process::Command;

use super::rig::{HOUR, JSON, ORIGIN, Rig, TOKEN, requests_of};
use crate::discovery::cloud::{PORT, patiently};
use crate::support::{Proxy, eventually, finish};

/// The status, where it redirects to, and the body.
async fn curl(proxy: &Proxy, target: &str, options: &[&str]) -> (u16, String, String) {
    let mut curl = Command::new("curl");
    curl.args(["-q", "-gsS", "--noproxy", "*", "--connect-to", &format!("::{}", proxy.address), "-H", TOKEN]);
    curl.args(["-w", "\n%{http_code} %{redirect_url}"]).args(options).arg(format!("http://previews.dev.test{target}"));
    let finished = finish(&mut curl, b"").await;
    assert!(finished.success, "{finished:?}");
    let (body, last) = finished.stdout.rsplit_once('\n').unwrap();
    let (status, location) = last.split_once(' ').unwrap();
    (status.parse().unwrap(), location.to_owned(), body.to_owned())
}

async fn api(proxy: &Proxy, target: &str, options: &[&str]) -> Value {
    let (status, _, body) = curl(proxy, &format!("/api/{target}"), options).await;
    assert_eq!(status, 200, "{target}: {body}");
    serde_json::from_str(&body).unwrap()
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_api_in_json() {
    let rig = Rig::new().await;
    let parameters = json!([{"name": "data", "env": "DATA"}, {"name": "team", "env": "TEAM"}]);
    let proxy = rig.proxy(json!({"previews.parameters": parameters})).await;
    let post = async |target, body: Value| api(&proxy, target, &["-H", JSON, "-d", &body.to_string()]).await;
    let ok = json!({"result": "ok"});
    assert_eq!(api(&proxy, "list", &[]).await, json!({"result": []}));

    rig.hold("web", true);
    let launch = json!({"subdomain": "Cool", "branch": "feature/x", "taskdef": ["web"], "parameters": {"data": "big"}});
    assert_eq!(post("launch?team=red", launch).await, ok);
    assert_eq!(api(&proxy, "list", &[]).await["result"][0]["created"], "0001-01-01T00:00:00Z");
    rig.hold("web", false);
    proxy.wait_for_preview("cool", "TEAM=red").await;

    let (id, task) = rig.live().remove(0);
    let mut listed = api(&proxy, "list", &[]).await["result"][0].take();
    let [created, mut tags] = ["created", "tags"].map(|key| listed.as_object_mut().unwrap().remove(key).unwrap());
    assert!(chrono::DateTime::parse_from_rfc3339(created.as_str().unwrap()).unwrap().timestamp() > 0);
    tags.as_array_mut().unwrap().sort_by_key(|tag| tag["Key"].to_string());
    let wanted =
        [("ManagedBy", "Mirage"), ("Subdomain", "Y29vbA=="), ("branch", "feature/x"), ("data", "big"), ("team", "red")];
    assert_eq!(tags, json!(wanted.map(|(key, value)| json!({"Key": key, "Value": value}))));
    let wanted = json!({
        "id": format!("arn:aws:ecs:eu-west-1:123456789012:task/prod/{id}"),
        "short_id": id,
        "subdomain": "cool",
        "branch": "feature/x",
        "taskdef": "web:1",
        "ipaddress": task.ip,
        "last_status": "RUNNING",
        "port_map": {"app": PORT},
        "env": {"SUBDOMAIN": "cool", "SUBDOMAINRAW": "cool", "GIT_BRANCH": "feature/x", "DATA": "big", "TEAM": "red"},
    });
    assert_eq!(listed, wanted);

    assert_eq!(api(&proxy, "logs?subdomain=cool&tail=1", &[]).await, json!({"result": ["GET /"]}));
    assert_eq!(api(&proxy, "logs?subdomain=cool&tail=all", &[]).await["result"][0], "starting");
    assert_eq!(api(&proxy, "logs?subdomain=cool&since=2100-01-01T00:00:00Z", &[]).await, json!({"result": null}));
    assert_eq!(curl(&proxy, "/api/logs?subdomain=nobody", &[]).await.0, 500);

    rig.put_metric(requests_of("gone"), SystemTime::now() - HOUR, 7.0);
    assert_eq!(api(&proxy, "access?subdomain=gone", &[]).await, json!({"result": "ok", "duration": 86400, "sum": 7}));

    assert_eq!(post("terminate", json!({"subdomain": "nobody"})).await, ok);
    assert_eq!(post("terminate", json!({"subdomain": "COOL"})).await, ok);
    assert_eq!(proxy.visit("cool").await.status(), 404);
    assert_eq!(rig.inputs("StopTask")[0]["reason"], "Terminate requested by Mirage");

    for name in ["two", "one", "zed"] {
        proxy.launch(name, &["web"]).await;
    }
    let all = api(&proxy, "list?status=all", &[]).await["result"].take();
    let names: Vec<_> = all.as_array().unwrap().iter().map(|task| &task["subdomain"]).collect();
    assert_eq!(names, ["cool", "one", "two", "zed"]);
    assert_eq!(post("terminate", json!({"id": all[1]["id"], "subdomain": "zed"})).await, ok);
    assert_eq!(post("terminate", json!({"id": all[2]["short_id"]})).await, ok);
    assert_eq!(api(&proxy, "list?status=stopped", &[]).await["result"].as_array().unwrap().len(), 3);
    assert_eq!(api(&proxy, "list?status=other", &[]).await["result"][0]["subdomain"], "zed");

    let stale = rig.adopted("stale", HOUR, &[]).await;
    proxy.wait_for_pool("preview:stale", &[&stale]).await;
    assert_eq!(post("purge", json!({"duration": "300"})).await, json!({"result": "accepted"}));
    rig.wait_for_live(&["web:1"]).await;
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_api_in_forms() {
    let rig = Rig::new().await;
    let stale = [rig.adopted("one", HOUR, &[]).await, rig.adopted("two", HOUR, &[]).await];
    let unused = rig.adopted("zed", HOUR, &[]).await;
    let changes = json!({"previews.compat_v1": true, "previews.parameters": [{"name": "data", "env": "DATA"}]});
    let proxy = rig.proxy(changes).await;

    let form = "subdomain=cool&branch=feature/x&taskdef=web&taskdef=job:1&data=a+b";
    assert_eq!(api(&proxy, "launch", &["-d", form]).await, json!({"result": "ok"}));
    proxy.wait_for_preview("cool", "DATA=a b\nGIT_BRANCH=feature/x\nSUBDOMAIN=Y29vbA==\nSUBDOMAINRAW=cool\n").await;
    assert_eq!(rig.live().len(), 5);
    assert_eq!(curl(&proxy, "/api/terminate", &["-F", "subdomain=cool"]).await.0, 400);
    assert_eq!(api(&proxy, "terminate", &["-d", "subdomain=cool"]).await, json!({"result": "ok"}));
    assert_eq!(rig.live().len(), 3);

    let form = "duration=300&excludes=one&excludes=two";
    assert_eq!(api(&proxy, "purge", &["-d", form]).await, json!({"result": "accepted"}));
    patiently("the purge ends", async || !rig.is_live(&unused.id)).await;
    assert!(stale.iter().all(|task| rig.is_live(&task.id)));
}

#[tokio::test]
#[ignore = "needs curl"]
async fn the_page_and_its_forms() {
    let rig = Rig::new().await;
    let options = json!([{"label": "<Large>", "value": "large"}]);
    let parameters = json!([{"name": "data", "env": "DATA", "options": options}]);
    let changes = json!({"previews.parameters": parameters, "previews.default_task_definitions": ["next"]});
    let proxy = rig.proxy(changes).await;
    let page = async |target: &str| {
        let (status, _, body) = curl(&proxy, target, &[]).await;
        assert_eq!(status, 200, "{target}: {body}");
        body
    };
    let post = async |target, form| curl(&proxy, target, &["-H", ORIGIN, "-d", form]).await;

    let home = page("/").await;
    assert!(home.contains("<html"));
    for rest in home.split("\"/assets/").skip(1) {
        page(&format!("/assets/{}", rest.split('"').next().unwrap())).await;
    }
    let launcher = page("/launcher").await;
    for part in ["name=\"subdomain\"", "name=\"branch\"", "<select", "&lt;Large&gt;", "next"] {
        assert!(launcher.contains(part), "{part} is not in {launcher}");
    }

    let (status, location, _) = post("/launch", "subdomain=cool&branch=main&taskdef=web&data=large").await;
    assert_eq!((status, &*location), (303, "http://previews.dev.test/"));
    proxy.wait_for_preview("cool", "DATA=large").await;
    let by_script = ["-H", ORIGIN, "-H", "Hx-Request: true", "-d", "subdomain=other&branch=main&taskdef=web"];
    assert_eq!(curl(&proxy, "/launch", &by_script).await, (200, String::new(), "ok".to_owned()));
    let (status, _, cause) = post("/launch", "subdomain=-&branch=main&taskdef=web").await;
    assert!(status == 400 && cause.contains("subdomain"), "{status} {cause}");

    let id = rig.live().remove(0).0;
    eventually("the list has it", async || page("/list").await.contains(&format!("/trace/{id}"))).await;
    assert!(page("/logs?subdomain=cool").await.contains("listening on port"));
    assert_eq!(post("/terminate", "subdomain=cool").await.0, 303);
    assert!(!rig.is_live(&id));
    let trace = page(&format!("/trace/{id}")).await;
    assert!(trace.contains("Terminate requested by Mirage") && trace.contains("listening on port"), "{trace}");
    assert_eq!(curl(&proxy, "/nothing", &[]).await.0, 404);
}
