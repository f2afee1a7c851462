//! The advice for a service whose deployments nothing can hold back.

use berthgate::demo::aws::{Definition, Health, Network, Task};

use super::cloud::{CLUSTER, Cloud, ECS, PORT};
use crate::support::own_ip;

#[tokio::test]
async fn only_a_routed_service_without_any_health_check_is_named_once_and_it_is_no_problem() {
    let cloud = Cloud::new().await;
    ["bare", "balanced", "checked"].into_iter().for_each(|name| cloud.service(name));
    cloud.put_service(CLUSTER, "unrouted", &[]);
    cloud.add_load_balancer(CLUSTER, "balanced");
    let (bare, _balanced, _unrouted) = tokio::join!(cloud.task("bare"), cloud.task("balanced"), cloud.task("unrouted"));
    let mut checked = Definition::new("checked", Network::Awsvpc, PORT);
    checked.containers[0].health_check = true;
    let task = Task::new("checked", &cloud.define(checked), own_ip().into());
    cloud.run_task(CLUSTER, Task { health: Health::Healthy, ..task });
    let proxy = cloud.start(ECS).await;
    proxy.wait_for_diagnostic("ecs:prod/bare: it has no container health check").await;
    let advice = proxy.routes().await["advice"].as_array().unwrap().clone();
    assert_eq!(advice.iter().map(|it| &it["subject"]).collect::<Vec<_>>(), ["ecs:prod/bare"]);

    cloud.stop_task(&bare.id);
    proxy.wait_for_pool("ecs:prod/bare", &[]).await;
    proxy.wait_for_pool("ecs:prod/bare", &[&cloud.task("bare").await]).await;
    cloud.rounds(CLUSTER, 1).await;
    assert_eq!(proxy.diagnostics().matches("no container health check").count(), 1);
    assert_eq!(proxy.metrics().await.sum("berthgate_problems", &[]), 0.0);
}
