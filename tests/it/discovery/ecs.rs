//! Discovery from ECS alone.

use std::net::Ipv6Addr;

use berthgate::demo::aws::{Container, Definition, Health, Network, Status, Task};

use super::cloud::{CLUSTER, Cloud, ECS, PORT, Running};
use crate::support::{Backend, Setup, WebSocket, eventually, own_ip};

#[tokio::test]
async fn a_tagged_service_gets_traffic_on_all_its_tasks() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let (first, second) = (cloud.task("web").await, cloud.task("web").await);
    let _untagged = cloud.tagged("worker", &[("team", "billing"), ("port", "18080")]).await;
    let _alone = cloud.task_with("web", |task| task.service = None).await;
    let proxy = cloud.start(ECS).await;

    assert!(proxy.serves("web.test", &[&first, &second]).await);
    assert_eq!(proxy.status_of("worker.test").await, 404);
    let routes = proxy.routes().await;
    assert_eq!(routes["routes"].as_array().unwrap().len(), 1);
    assert_eq!(routes["routes"][0]["name"], "ecs:prod/web");
    assert_eq!(routes["upstreams"][0]["backends"][0]["zone"], "eu-west-1a");
    assert_eq!(proxy.problems().await, [""; 0]);
    assert!(proxy.metrics().await.sum("berthgate_aws_calls_total", &[]) > 0.0);
}

#[tokio::test]
async fn a_cluster_flag_needs_no_file_and_takes_an_arn() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    for cluster in [CLUSTER, "arn:aws:ecs:eu-west-1:123456789012:cluster/prod"] {
        let proxy = cloud.attach(Setup::without_file("run").args(&["--cluster", cluster])).start().await;
        assert!(proxy.serves("web.test", &[&task]).await, "{cluster}");
    }
}

#[tokio::test]
async fn services_of_one_name_in_two_clusters_stay_apart() {
    let cloud = Cloud::new().await;
    let prod = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.add_cluster("staging");
    cloud.put_service("staging", "web", &[("host-header", "staging.test")]);
    let backend = Backend::echo_at((own_ip(), PORT)).await;
    let staging = Running { id: cloud.run_task("staging", Task::new("web", "web:1", backend.address.ip())), backend };
    let proxy = cloud.start("discovery: {interval: 200ms, ecs: {clusters: [prod, staging]}}").await;

    assert!(proxy.serves("web.test", &[&prod]).await);
    assert!(proxy.serves("staging.test", &[&staging]).await);
}

#[tokio::test]
async fn a_new_service_a_new_task_and_a_stopped_task_show_within_two_rounds() {
    let cloud = Cloud::new().await;
    let proxy = cloud.start(ECS).await;

    let first = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.within(2, CLUSTER, "the service is routed", async || proxy.serves("web.test", &[&first]).await).await;
    let second = cloud.task("web").await;
    cloud.within(2, CLUSTER, "the task is used", async || proxy.serves("web.test", &[&first, &second]).await).await;
    cloud.stop_task(&first.id);
    cloud.within(2, CLUSTER, "the task is left", async || proxy.serves("web.test", &[&second]).await).await;
}

#[tokio::test]
async fn a_deleted_service_loses_its_route_and_its_metrics() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(ECS).await;
    assert!(proxy.serves("web.test", &[&task]).await);
    eventually("the route is counted", async || proxy.metrics().await.0.contains("ecs:prod/web")).await;

    cloud.remove_service(CLUSTER, "web");
    eventually("the route is gone", async || proxy.status_of("web.test").await == 404).await;
    eventually("its series are gone", async || !proxy.metrics().await.0.contains("ecs:prod/web")).await;
}

#[tokio::test]
async fn a_task_gets_nothing_until_it_runs() {
    let cloud = Cloud::new().await;
    let running = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let starting = cloud.task_with("web", |task| task.last_status = Status::Provisioning).await;
    let proxy = cloud.start(ECS).await;

    for status in [Status::Provisioning, Status::Pending, Status::Activating] {
        cloud.update_task(&starting.id, |task| task.last_status = status);
        cloud.rounds(CLUSTER, 1).await;
        assert!(proxy.serves("web.test", &[&running]).await, "{status:?}");
    }
    cloud.update_task(&starting.id, |task| task.last_status = Status::Running);
    proxy.wait_to_serve("web.test", &[&running, &starting]).await;
}

#[tokio::test]
async fn a_task_with_a_health_check_gets_traffic_only_while_it_is_healthy() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let containers = vec![Container { health_check: true, ..Container::new("app", &[PORT]) }];
    let definition = cloud.define(Definition { containers, ..Definition::new("checked", Network::Awsvpc, PORT) });
    let with = |health| {
        let definition = definition.clone();
        move |task: &mut Task| (task.definition, task.health) = (definition, health)
    };
    let steady = cloud.task_with("web", with(Health::Healthy)).await;
    let new = cloud.task_with("web", with(Health::Unknown)).await;
    let proxy = cloud.start(ECS).await;

    assert!(proxy.serves("web.test", &[&steady]).await);
    cloud.update_task(&new.id, with(Health::Healthy));
    proxy.wait_to_serve("web.test", &[&steady, &new]).await;
    cloud.update_task(&new.id, with(Health::Unhealthy));
    proxy.wait_to_serve("web.test", &[&steady]).await;
}

#[tokio::test]
async fn the_health_check_of_a_container_that_is_not_essential_is_ignored() {
    let cloud = Cloud::new().await;
    let plain = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let mut definition = Definition::new("sidecar", Network::Awsvpc, PORT);
    definition.containers.push(Container { essential: false, health_check: true, ..Container::new("logs", &[]) });
    let definition = cloud.define(definition);
    let with_sidecar = cloud.task_with("web", |task| task.definition = definition).await;

    assert!(cloud.start(ECS).await.serves("web.test", &[&plain, &with_sidecar]).await);
}

#[tokio::test]
async fn bridge_tasks_are_reached_on_their_hosts_dynamic_ports() {
    let cloud = Cloud::new().await;
    // The tag names the container's port, not the host's.
    cloud.put_service(CLUSTER, "web", &[("host-header", "web.test"), ("port", "80")]);
    let definition = cloud.define(Definition::new("web", Network::Bridge, 80));
    let (shared_host, mut tasks) = (own_ip(), Vec::new());
    for host in [shared_host, shared_host, own_ip()] {
        let backend = Backend::echo_at((host, 0)).await;
        let host_ports = [(80, backend.address.port())].into();
        let id = cloud.run_task(CLUSTER, Task { host_ports, ..Task::new("web", &definition, host.into()) });
        tasks.push(Running { id, backend });
    }
    let proxy = cloud.start(ECS).await;
    assert!(proxy.serves("web.test", &Vec::from_iter(&tasks)).await);

    let lookups = || (cloud.calls("ecs:DescribeContainerInstances"), cloud.calls("ec2:"));
    cloud.rounds(CLUSTER, 3).await;
    assert_eq!(lookups(), (1, 1), "hosts are looked up in one batch, and once");
}

#[tokio::test]
async fn a_task_in_host_mode_is_reached_on_its_hosts_address() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let definition = cloud.define(Definition::new("hosted", Network::Host, PORT));
    let task = cloud.task_with("web", |task| task.definition = definition).await;

    assert!(cloud.start(ECS).await.serves("web.test", &[&task]).await);
}

#[tokio::test]
async fn a_task_with_only_an_ipv6_address_is_reached() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let backend = Backend::echo_at((Ipv6Addr::LOCALHOST, 0)).await;
    let task = Running { id: cloud.task_at("web", backend.address, |_| {}), backend };

    assert!(cloud.start(ECS).await.serves("web.test", &[&task]).await);
}

#[tokio::test]
async fn each_revision_is_reached_on_its_own_port() {
    let cloud = Cloud::new().await;
    let old = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let backend = Backend::echo().await;
    let new = Running { id: cloud.task_at("web", backend.address, |_| {}), backend };

    assert!(cloud.start(ECS).await.serves("web.test", &[&old, &new]).await);
}

#[tokio::test]
async fn an_upstream_in_the_file_follows_an_untagged_service_and_picks_its_container() {
    let cloud = Cloud::new().await;
    cloud.put_service(CLUSTER, "web", &[]);
    let containers = vec![Container::new("metrics", &[PORT + 1]), Container::new("app", &[PORT])];
    let definition = cloud.define(Definition { containers, ..Definition::new("pair", Network::Awsvpc, PORT) });
    let first = cloud.task_with("web", |task| task.definition = definition.clone()).await;
    let _not_watched = cloud.tagged("other", &[("host-header", "other.test")]).await;
    let yaml = "discovery: {interval: 200ms}\n\
                upstreams: {web: {ecs: {cluster: prod, service: web, container: app}}}\n\
                routes: [{host: web.test, upstream: web}]";
    let proxy = cloud.start(yaml).await;

    assert!(proxy.serves("web.test", &[&first]).await);
    assert_eq!(proxy.status_of("other.test").await, 404, "tags count only in a watched cluster");
    let second = cloud.task_with("web", |task| task.definition = definition).await;
    proxy.wait_to_serve("web.test", &[&first, &second]).await;
}

#[tokio::test]
async fn an_upstream_whose_service_does_not_exist_is_reported_and_answers_503() {
    let cloud = Cloud::new().await;
    let yaml = "discovery: {interval: 200ms}\n\
                upstreams: {web: {ecs: {cluster: prod, service: later}}}\n\
                routes: [{upstream: web}]";
    let proxy = cloud.start(yaml).await;

    proxy.wait_for_problem(&["later"]).await;
    assert_eq!(proxy.status_of("web.test").await, 503);
    let task = cloud.tagged("later", &[]).await;
    proxy.wait_to_serve("web.test", &[&task]).await;
}

#[tokio::test]
async fn a_reload_starts_and_stops_watching_a_cluster() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start("").await;

    proxy.reload(ECS).await;
    proxy.wait_to_serve("web.test", &[&task]).await;
    proxy.reload("").await;
    eventually("the route is gone", async || proxy.status_of("web.test").await == 404).await;
}

#[tokio::test]
async fn a_websocket_outlives_changes_to_other_services() {
    let cloud = Cloud::new().await;
    let _chat = cloud.tagged("chat", &[("host-header", "chat.test")]).await;
    let proxy = cloud.start(ECS).await;
    let mut socket = WebSocket::connect(proxy.address, "ws://chat.test/").await;

    for n in 0..10 {
        let host = format!("other-{n}.test");
        let task = cloud.tagged(&format!("other-{n}"), &[("host-header", &host)]).await;
        proxy.wait_to_serve(&host, &[&task]).await;
        socket.assert_echoes(host).await;
    }
}
