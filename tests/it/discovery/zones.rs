//! `prefer_zone`, with the replica's own zone taken from the task metadata endpoint.

use super::cloud::{CLUSTER, Cloud, ECS, Running};
use crate::support::{Backend, Mode, Proxy, Setup, eventually, request};

/// A service with two tasks in the replica's zone and two in another.
struct Zones {
    cloud: Cloud,
    near: [Running; 2],
    far: [Running; 2],
}

impl Zones {
    async fn new() -> Self {
        let cloud = Cloud::new().await;
        cloud.put_service(CLUSTER, "web", &[("host-header", "web.test"), ("berthgate.prefer_zone", "true")]);
        let task = async |zone: &str| cloud.task_with("web", |task| task.zone = zone.to_owned()).await;
        let near = [task("eu-west-1b").await, task("eu-west-1b").await];
        let far = [task("eu-west-1a").await, task("eu-west-1a").await];
        Self { cloud, near, far }
    }

    async fn start(&self, metadata: &Backend) -> Proxy {
        let uri = format!("http://{}/v4/container", metadata.address);
        self.cloud.attach(Setup::new(ECS)).env("ECS_CONTAINER_METADATA_URI_V4", uri).start().await
    }
}

async fn metadata() -> Backend {
    Backend::scripted(|request| {
        let (status, body) = match request.target() {
            "/v4/container/task" => (200, r#"{"Cluster":"edge","AvailabilityZone":"eu-west-1b"}"#),
            _ => (404, ""),
        };
        (format!("HTTP/1.1 {status} Metadata\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into_bytes(), true)
    })
    .await
}

#[tokio::test]
async fn traffic_stays_in_the_zone_while_it_has_tasks() {
    let (mut zones, metadata) = (Zones::new().await, metadata().await);
    let proxy = zones.start(&metadata).await;
    proxy.wait_to_serve("web.test", &zones.near.each_ref()).await;

    for task in &mut zones.near {
        task.backend.stop().await;
    }
    for _ in 0..10 {
        assert_eq!(proxy.status_of("web.test").await, 200);
    }
    proxy.wait_to_serve("web.test", &zones.far.each_ref()).await;
}

#[tokio::test]
async fn a_busy_zone_spills_over() {
    let (zones, metadata) = (Zones::new().await, metadata().await);
    let proxy = zones.start(&metadata).await;
    proxy.wait_to_serve("web.test", &zones.near.each_ref()).await;
    let count = |tasks: &[Running]| tasks.iter().map(|task| task.backend.count()).sum::<usize>();
    let (near, far) = (count(&zones.near), count(&zones.far));

    let mut held = Vec::new();
    for _ in 0..60 {
        let mut client = proxy.connect().await;
        client.send(request("GET /hold", &["Host: web.test"], b"")).await;
        held.push(client);
    }
    eventually("all have arrived", async || count(&zones.near) + count(&zones.far) == near + far + 60).await;
    assert!(count(&zones.far) > far, "the other zone stayed idle");
}

#[tokio::test]
async fn every_zone_is_used_when_the_metadata_endpoint_is_silent() {
    let (zones, metadata) = (Zones::new().await, Backend::echo().await);
    metadata.set(Mode::Hang);
    let proxy = zones.start(&metadata).await;

    assert!(proxy.serves("web.test", &Vec::from_iter(zones.near.iter().chain(&zones.far))).await);
}
