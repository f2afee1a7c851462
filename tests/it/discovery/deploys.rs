//! Tasks come and go, and discovery learns of it late.

use std::collections::BTreeSet;
use std::time::Duration;

use berthgate::demo::aws::{Health, Instance, Status};

use super::cloud::{BOTH, CLOUD_MAP, CLUSTER, Cloud, ECS, NAMESPACE, Running};
use crate::support::{Backend, Driver, Load, WebSocket, pause, request, vacant_address};

both_drivers!(
    a_task_that_has_stopped_but_is_still_listed_fails_no_request,
    replacing_every_task_while_discovery_lags_fails_and_repeats_nothing,
    a_removed_task_finishes_its_request_and_its_websocket,
    a_request_is_held_while_the_replacement_of_the_only_task_starts,
    an_address_that_passes_to_another_service_gets_nothing_from_the_old_route,
    a_request_is_held_until_the_only_task_listens,
);

async fn a_task_that_has_stopped_but_is_still_listed_fails_no_request(driver: Driver) {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let (mut stopped, alive) = (cloud.task("web").await, cloud.task("web").await);
    let proxy = cloud.start_on(driver, ECS).await;
    assert!(proxy.serves("web.test", &[&stopped, &alive]).await);

    stopped.backend.stop().await;
    for _ in 0..3 {
        cloud.rounds(CLUSTER, 1).await;
        for _ in 0..10 {
            let response = proxy.send("POST /", &["Host: web.test"], b"order").await;
            assert_eq!((response.status(), response.text()), (200, "order".to_owned()));
        }
    }
}

async fn replacing_every_task_while_discovery_lags_fails_and_repeats_nothing(driver: Driver) {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let launch = async || {
        let backend = Backend::echo().await;
        let (id, address) = (backend.address.ip().to_string(), backend.address);
        cloud.register(NAMESPACE, "web", Instance::new(&id, address.ip(), Some(address.port())));
        Running { id, backend }
    };
    let mut tasks = vec![launch().await, launch().await];
    let proxy = cloud.start_on(driver, CLOUD_MAP).await;
    cloud.set_lag(Duration::from_millis(600));
    let load = Load::mixed(proxy.address, "web.test");

    for oldest in 0..4 {
        let new = launch().await;
        new.backend.wait_for_requests(1).await;
        tasks.push(new);
        tasks[oldest].backend.stop().await;
        cloud.deregister(NAMESPACE, "web", &tasks[oldest].id);
    }
    load.assert_none_failed().await;

    let requests = tasks.iter().flat_map(|task| task.backend.requests());
    let posts: Vec<_> = requests.filter(|request| request.method() == "POST").map(|request| request.line).collect();
    assert_eq!(BTreeSet::from_iter(&posts).len(), posts.len(), "a POST was delivered twice");
}

#[tokio::test]
async fn the_only_task_is_used_although_it_is_listed_unhealthy() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    cloud.put_registry(NAMESPACE, "web", &[]);
    let (old, new) = (cloud.enrolled_task("web").await, cloud.task("web").await);
    let instance = cloud.instance_of(&new.id, Some(new.backend.address.port()));
    cloud.register(NAMESPACE, "web", Instance { health: Health::Unhealthy, ..instance });
    let proxy = cloud.start(CLOUD_MAP).await;
    assert!(proxy.serves("web.test", &[&old]).await);

    let load = Load::mixed(proxy.address, "web.test");
    cloud.deregister(NAMESPACE, "web", &old.id);
    cloud.stop_task(&old.id);
    proxy.wait_to_serve("web.test", &[&new]).await;
    load.assert_none_failed().await;
    proxy.wait_for_diagnostic("healthy").await;
}

async fn a_removed_task_finishes_its_request_and_its_websocket(driver: Driver) {
    let cloud = Cloud::new().await;
    let old = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start_on(driver, ECS).await;
    let mut socket = WebSocket::connect(proxy.address, "ws://web.test/").await;
    let mut slow = proxy.connect().await;
    slow.send(request("POST /hold", &["Host: web.test"], b"order")).await;
    old.backend.wait_for_requests(2).await;

    let new = cloud.task("web").await;
    cloud.update_task(&old.id, |task| task.desired_status = Status::Stopped);
    proxy.wait_for_pool("ecs:prod/web", &[&new]).await;
    assert!(proxy.serves("web.test", &[&new]).await);

    socket.assert_echoes("still here").await;
    old.backend.release();
    assert_eq!(slow.response().await.unwrap().backend(), old.backend.address);
    assert_eq!(old.backend.count(), 2);
}

async fn a_request_is_held_while_the_replacement_of_the_only_task_starts(driver: Driver) {
    let cloud = Cloud::new().await;
    let mut old = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start_on(driver, ECS).await;
    let new = cloud.task_with("web", |task| task.last_status = Status::Pending).await;
    cloud.stop_task(&old.id);
    old.backend.stop().await;
    cloud.rounds(CLUSTER, 1).await;

    let mut client = proxy.connect().await;
    client.send(request("POST /", &["Host: web.test"], b"order")).await;
    pause(200).await;
    assert_eq!(new.backend.connections(), 0);
    cloud.update_task(&new.id, |task| task.last_status = Status::Running);

    let response = client.response().await.unwrap();
    assert_eq!((response.backend(), response.text()), (new.backend.address, "order".to_owned()));
}

async fn a_request_is_held_until_the_only_task_listens(driver: Driver) {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let address = vacant_address();
    cloud.task_at("web", address, |_| {});
    let proxy = cloud.start_on(driver, ECS).await;
    let mut clients = [proxy.connect().await, proxy.connect().await];
    clients[0].send(request("GET /", &["Host: web.test"], b"")).await;
    clients[1].send(request("POST /", &["Host: web.test"], b"order")).await;
    pause(4000).await;
    let mut backend = Backend::echo_at(address).await;
    for client in &mut clients {
        assert_eq!(client.response().await.unwrap().status(), 200);
    }
    assert_eq!(backend.count(), 2);

    backend.stop().await;
    assert_eq!(proxy.get_host("web.test", "/late").await.outcome(), (502, "connection_refused"));
    assert!(
        proxy.logged("path", "/late").await["tries"].as_u64() <= Some(2),
        "a task that has served is not waited for"
    );
}

#[tokio::test]
async fn services_that_share_a_route_stand_in_for_each_other_only_if_their_rules_are_the_same() {
    for (rule, failures_expected) in [(("berthgate.weight", "1"), false), (("berthgate.max_body", "1MiB"), true)] {
        let cloud = Cloud::new().await;
        let mut blue = cloud.tagged("blue", &[("host-header", "web.test"), ("berthgate.weight", "1")]).await;
        let green_tags = BTreeSet::from([("host-header", "web.test"), ("berthgate.weight", "1"), rule]);
        let green = cloud.tagged("green", &Vec::from_iter(green_tags)).await;
        let proxy = cloud.start(ECS).await;
        assert!(proxy.serves("web.test", &[&blue, &green]).await);
        blue.backend.stop().await;
        let mut failures = 0;
        for _ in 0..10 {
            failures += usize::from(proxy.send("POST /", &["Host: web.test"], b"order").await.status() != 200);
        }
        assert_eq!(failures > 0, failures_expected, "{rule:?}");
    }
}

#[tokio::test]
async fn a_service_with_no_task_answers_503() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(ECS).await;

    cloud.stop_task(&task.id);
    proxy.wait_for_pool("ecs:prod/web", &[]).await;
    let response = proxy.get_host("web.test", "/").await;
    assert_eq!(response.status(), 503);
    assert!(response.header("retry-after").is_some());
    assert_eq!(task.backend.count(), 0);
}

async fn an_address_that_passes_to_another_service_gets_nothing_from_the_old_route(driver: Driver) {
    hand_over_an_address(driver, ECS).await;
}

#[tokio::test]
async fn a_stale_registration_does_not_lead_to_another_services_task() {
    hand_over_an_address(Driver::Express, BOTH).await;
}

/// The server keeps listening throughout, so that a kept connection to it would still work.
async fn hand_over_an_address(driver: Driver, yaml: &str) {
    let cloud = Cloud::new().await;
    cloud.service("web");
    cloud.service("billing");
    cloud.put_registry(NAMESPACE, "web", &[]);
    let (staying, passing) = (cloud.enrolled_task("web").await, cloud.enrolled_task("web").await);
    let proxy = cloud.start_on(driver, yaml).await;
    let mut kept = proxy.connect().await;
    let get = request("GET /", &["Host: web.test"], b"");
    while kept.exchange(&get).await.backend() != passing.backend.address {
        assert!(staying.backend.count() < 50, "the second task gets no traffic");
    }

    cloud.stop_task(&passing.id);
    cloud.task_at("billing", passing.backend.address, |_| {});
    proxy.wait_for_pool("ecs:prod/billing", &[&passing]).await;

    for _ in 0..10 {
        assert_eq!(kept.exchange(&get).await.backend(), staying.backend.address);
    }
    assert!(proxy.serves("billing.test", &[&passing]).await);
}
