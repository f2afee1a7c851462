//! AWS stops answering; traffic does not.

use berthgate::demo::aws::Fault;

use super::cloud::{BOTH, Cloud, ECS, NAMESPACE, patiently};
use crate::support::{Load, pause};

async fn outlast(fault: Fault) {
    let cloud = Cloud::new().await;
    cloud.service("web");
    cloud.service("api");
    cloud.put_registry(NAMESPACE, "api", &[]);
    let (web, api) = (cloud.task("web").await, cloud.enrolled_task("api").await);
    let proxy =
        cloud.start("discovery: {interval: 100ms, ecs: {clusters: [prod]}, cloud_map: {namespaces: [apps]}}").await;
    let age = async || {
        let metrics = proxy.metrics().await.0;
        let samples = metrics.lines().filter(|line| line.starts_with("berthgate_discovery_age_seconds"));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).fold(0.0, f64::max)
    };
    let loads = [Load::mixed(proxy.address, "web.test"), Load::mixed(proxy.address, "api.test")];

    cloud.fail("", fault);
    patiently("the inventory is 60 intervals old", async || age().await >= 6.0).await;
    assert!(proxy.serves("web.test", &[&web]).await && proxy.serves("api.test", &[&api]).await);
    assert_eq!(proxy.admin_get("/readyz").await.status(), 200);
    assert_eq!(proxy.get_host("127.0.0.1", "/healthz").await.status(), 200);
    for load in loads {
        load.assert_none_failed().await;
    }

    let new = cloud.task("web").await;
    cloud.heal();
    patiently("the new task is used", async || proxy.serves("web.test", &[&web, &new]).await).await;
    patiently("the inventory is fresh", async || age().await < 3.0).await;
}

#[tokio::test]
async fn no_request_fails_while_aws_answers_only_errors() {
    outlast(Fault::Error).await;
}

#[tokio::test]
async fn no_request_fails_while_aws_only_throttles() {
    outlast(Fault::Throttle).await;
}

#[tokio::test]
async fn no_request_fails_while_aws_is_silent() {
    outlast(Fault::Hang).await;
}

#[tokio::test]
async fn no_request_fails_while_every_permission_is_gone() {
    outlast(Fault::AccessDenied).await;
}

#[tokio::test]
async fn long_throttling_keeps_the_backends_slows_the_calls_and_warns_once() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(ECS).await;

    cloud.fail("ecs:", Fault::Throttle);
    pause(5000).await;
    let before = cloud.calls("ecs:");
    pause(5000).await;
    let calls = cloud.calls("ecs:") - before;
    assert!(calls < 20, "{calls} calls in 25 intervals, each of which makes three or more at rest");
    assert!(proxy.serves("web.test", &[&task]).await);

    let new = cloud.task("web").await;
    cloud.heal();
    patiently("the new task is used", async || proxy.serves("web.test", &[&task, &new]).await).await;
    let diagnostics = proxy.diagnostics().to_lowercase();
    assert_eq!(diagnostics.lines().filter(|line| line.contains("warn") && line.contains("throttl")).count(), 1);
}

#[tokio::test]
async fn a_failure_of_any_one_call_removes_no_route_and_no_backend() {
    let calls = [
        "ecs:ListServices",
        "ecs:DescribeServices",
        "ecs:ListTasks",
        "ecs:DescribeTasks",
        "servicediscovery:ListServices",
        "servicediscovery:DiscoverInstances",
        "servicediscovery:ListTagsForResource",
        "servicediscovery:GetServiceAttributes",
    ];
    for call in calls {
        let cloud = Cloud::new().await;
        let web = cloud.tagged("web", &[("host-header", "web.test")]).await;
        let api = cloud.tagged("api", &[]).await;
        cloud.put_registry(NAMESPACE, "api", &[("host-header", "api.test")]);
        cloud.set_attributes(NAMESPACE, "api", &[("berthgate.methods", "GET")]);
        cloud.enrol("api", &api);
        let proxy = cloud.start(BOTH).await;

        cloud.fail(call, Fault::AccessDenied);
        let goal = cloud.calls(call) + 2;
        patiently(&format!("{call} has failed twice"), async || cloud.calls(call) >= goal).await;
        assert!(proxy.serves("web.test", &[&web]).await, "{call}");
        assert!(proxy.serves("api.test", &[&api]).await, "{call}");
        assert_eq!(proxy.send("PUT /", &["Host: api.test"], b"x").await.status(), 405, "{call}");
    }
}
