//! Discovery from Cloud Map, for ECS tasks and for targets outside ECS.

use std::net::Ipv6Addr;

use berthgate::demo::aws::{Container, Definition, Fault, Health, Instance, Network, Status};

use super::cloud::{BOTH, CLOUD_MAP, CLUSTER, Cloud, NAMESPACE, PORT, Running};
use super::view::addresses;
use crate::support::{Backend, Setup, eventually, noise, request};

/// Registers a server that is no ECS task.
async fn machine(cloud: &Cloud, service: &str) -> Running {
    let backend = Backend::echo().await;
    let machine = Running { id: format!("vm-{}", backend.address.ip()), backend };
    cloud.register(NAMESPACE, service, instance(&machine));
    machine
}

fn instance(machine: &Running) -> Instance {
    Instance::new(&machine.id, machine.backend.address.ip(), Some(machine.backend.address.port()))
}

#[tokio::test]
async fn instances_lead_to_the_tags_of_their_ecs_service() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    // The Cloud Map service need not be named after the ECS service.
    cloud.put_registry(NAMESPACE, "http", &[]);
    let task = cloud.task("web").await;
    cloud.enrol("http", &task);
    let _unregistered = cloud.tagged("other", &[("host-header", "other.test")]).await;
    let proxy = cloud.start(CLOUD_MAP).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    assert_eq!(proxy.routes().await["routes"][0]["name"], "ecs:prod/web");
    assert_eq!(proxy.status_of("other.test").await, 404, "the cluster itself is not watched");
    cloud.put_service(CLUSTER, "web", &[("host-header", "renamed.test")]);
    cloud.within(6, "http", "the tag shows", async || proxy.serves("renamed.test", &[&task]).await).await;
}

#[tokio::test]
async fn a_service_connect_service_is_routed_with_only_its_namespace_watched() {
    let cloud = Cloud::new().await;
    let old = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let new = cloud.task("web").await;
    // Service Connect names the Cloud Map service after a port.
    cloud.put_registry(NAMESPACE, "http", &[]);
    for task in [&old, &new] {
        cloud.register(NAMESPACE, "http", cloud.service_connect_instance_of(&task.id, PORT));
    }
    let proxy = cloud.start(CLOUD_MAP).await;

    assert!(proxy.serves("web.test", &[&old, &new]).await);
    let routes = proxy.routes().await;
    assert_eq!(routes["routes"][0]["name"], "ecs:prod/web");
    assert_eq!(routes["upstreams"][0]["backends"][0]["zone"], "eu-west-1a");
    assert_eq!(proxy.problems().await, [""; 0]);
    cloud.stop_task(&old.id);
    proxy.wait_to_serve("web.test", &[&new]).await;
}

#[tokio::test]
async fn a_service_connect_service_that_is_tagged_in_cloud_map_goes_by_its_name_there() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[]).await;
    cloud.put_registry(NAMESPACE, "http", &[("host-header", "web.test")]);
    cloud.register(NAMESPACE, "http", cloud.service_connect_instance_of(&task.id, PORT));
    let proxy = cloud.start(CLOUD_MAP).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    assert_eq!(proxy.routes().await["routes"][0]["name"], "cloudmap:apps/http");
}

#[tokio::test]
async fn a_service_connect_service_with_two_ports_is_reported_until_a_tag_chooses() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let containers = vec![Container::new("app", &[PORT, PORT + 1])];
    let definition = cloud.define(Definition { containers, ..Definition::new("pair", Network::Awsvpc, PORT) });
    let task = cloud.task_with("web", |task| task.definition = definition).await;
    for (name, port) in [("grpc", PORT + 1), ("http", PORT)] {
        cloud.put_registry(NAMESPACE, name, &[]);
        cloud.register(NAMESPACE, name, cloud.service_connect_instance_of(&task.id, port));
    }
    let proxy = cloud.start(CLOUD_MAP).await;

    proxy.wait_for_problem(&["ecs:prod/web", "several ports"]).await;
    cloud.put_service(CLUSTER, "web", &[("host-header", "web.test"), ("port", &PORT.to_string())]);
    proxy.wait_to_serve("web.test", &[&task]).await;
}

#[tokio::test]
async fn a_namespace_flag_needs_no_file_and_takes_a_name_or_an_id() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let machine = machine(&cloud, "web").await;
    for namespace in [NAMESPACE, &cloud.namespace_id] {
        let proxy = cloud.attach(Setup::without_file("run").args(&["--namespace", namespace])).start().await;
        assert!(proxy.serves("web.test", &[&machine]).await, "{namespace}");
    }
}

#[tokio::test]
async fn a_service_seen_in_both_cloud_map_and_its_cluster_is_one_route() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    cloud.put_registry(NAMESPACE, "web", &[]);
    let task = cloud.enrolled_task("web").await;
    let proxy = cloud.start(BOTH).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    assert_eq!(proxy.routes().await["routes"].as_array().unwrap().len(), 1);
    assert_eq!(proxy.backends("ecs:prod/web").await.len(), 1);
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn targets_outside_ecs_are_routed_by_the_cloud_map_services_tags_with_no_ecs_call() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let machine = machine(&cloud, "web").await;
    let proxy = cloud.start(CLOUD_MAP).await;

    assert!(proxy.serves("web.test", &[&machine]).await);
    assert_eq!(proxy.routes().await["routes"][0]["name"], "cloudmap:apps/web");
    assert_eq!(cloud.calls("ecs:"), 0);
}

#[tokio::test]
async fn attributes_carry_what_a_tag_cannot_hold() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[]);
    let attributes = [("berthgate.host", "*.web.test"), ("berthgate.path_regex", "^/v[0-9]+$")];
    cloud.set_attributes(NAMESPACE, "web", &attributes);
    let machine = machine(&cloud, "web").await;
    let proxy = cloud.start(CLOUD_MAP).await;

    assert_eq!(proxy.get_host("a.web.test", "/v2").await.backend(), machine.backend.address);
    assert_eq!(proxy.get_host("a.web.test", "/vx").await.status(), 404);
}

#[tokio::test]
async fn changes_show_within_two_rounds_and_a_changed_tag_within_six() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "clock", &[("host-header", "clock.test")]);
    let proxy = cloud.start(CLOUD_MAP).await;

    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let first = machine(&cloud, "web").await;
    cloud.within(2, "clock", "the service is routed", async || proxy.serves("web.test", &[&first]).await).await;
    let second = machine(&cloud, "web").await;
    cloud.within(2, "web", "the instance is used", async || proxy.serves("web.test", &[&first, &second]).await).await;
    cloud.deregister(NAMESPACE, "web", &first.id);
    cloud.within(2, "web", "the instance is left", async || proxy.serves("web.test", &[&second]).await).await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "renamed.test")]);
    cloud.within(6, "web", "the tag shows", async || proxy.serves("renamed.test", &[&second]).await).await;
    cloud.remove_registry(NAMESPACE, "web");
    eventually("the route is gone", async || proxy.status_of("renamed.test").await == 404).await;
}

#[tokio::test]
async fn twenty_shuffled_instances_all_get_traffic_and_keep_their_connections() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let mut machines = Vec::new();
    for _ in 0..20 {
        machines.push(machine(&cloud, "web").await);
    }
    let machines = Vec::from_iter(&machines);
    let proxy = cloud.start(CLOUD_MAP).await;

    for _ in 0..4 {
        assert_eq!(proxy.pool("cloudmap:apps/web").await, addresses(&machines));
        proxy.wait_to_serve("web.test", &machines).await;
        cloud.rounds("web", 1).await;
    }
    let connections: usize = machines.iter().map(|machine| machine.backend.connections()).sum();
    assert!(connections < 40, "{connections} connections to 20 backends");
}

#[tokio::test]
async fn a_change_of_health_shows_although_the_revision_stays() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let (steady, shaky) = (machine(&cloud, "web").await, machine(&cloud, "web").await);
    let proxy = cloud.start(CLOUD_MAP).await;

    cloud.register(NAMESPACE, "web", Instance { health: Health::Unhealthy, ..instance(&shaky) });
    proxy.wait_for_state("cloudmap:apps/web", shaky.backend.address, "listed_unhealthy").await;
    assert!(proxy.serves("web.test", &[&steady]).await);
    cloud.register(NAMESPACE, "web", instance(&shaky));
    proxy.wait_to_serve("web.test", &[&steady, &shaky]).await;
}

#[tokio::test]
async fn a_service_behind_empty_pages_is_found_and_other_namespaces_are_not_routed() {
    let cloud = Cloud::new().await;
    cloud.add_namespace("crowd", "crowd");
    for n in 0..210 {
        cloud.put_registry("crowd", &format!("other-{n}"), &[("host-header", "crowd.test")]);
    }
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let machine = machine(&cloud, "web").await;
    let proxy = cloud.start(CLOUD_MAP).await;

    assert!(proxy.serves("web.test", &[&machine]).await);
    assert_eq!(proxy.status_of("crowd.test").await, 404);
}

#[tokio::test]
async fn a_namespace_beyond_the_first_page_is_found() {
    let cloud = Cloud::new().await;
    for name in (0..110).map(|n| format!("other-{n}")).chain(["last".to_owned()]) {
        cloud.add_namespace(&name, &name);
    }
    cloud.put_registry("last", "web", &[("host-header", "web.test")]);
    let machine = Running { id: "vm".to_owned(), backend: Backend::echo().await };
    cloud.register("last", "web", instance(&machine));
    let proxy = cloud.start("discovery: {interval: 200ms, cloud_map: {namespaces: [last]}}").await;

    assert!(proxy.serves("web.test", &[&machine]).await);
}

#[tokio::test]
async fn an_instance_without_a_port_is_reported_until_a_tag_gives_one() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let machine = Running { id: "vm".to_owned(), backend: Backend::echo().await };
    let address = machine.backend.address;
    cloud.register(NAMESPACE, "web", Instance::new("vm", address.ip(), None));
    let proxy = cloud.start(CLOUD_MAP).await;

    proxy.wait_for_problem(&["cloudmap:apps/web", "port"]).await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test"), ("port", &address.port().to_string())]);
    proxy.wait_to_serve("web.test", &[&machine]).await;
}

#[tokio::test]
async fn a_task_registered_without_a_port_is_reached_on_its_containers_only_port() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.put_registry(NAMESPACE, "web", &[]);
    cloud.register(NAMESPACE, "web", cloud.instance_of(&task.id, None));

    cloud.start(CLOUD_MAP).await.wait_to_serve("web.test", &[&task]).await;
}

#[tokio::test]
async fn an_ipv6_instance_is_reached_and_broken_instances_cost_nothing() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let machine = Running { id: "vm".to_owned(), backend: Backend::echo_at((Ipv6Addr::LOCALHOST, 0)).await };
    cloud.register(NAMESPACE, "web", instance(&machine));
    let named = |id: &str| Instance { id: id.to_owned(), ..instance(&machine) };
    cloud.register(NAMESPACE, "web", named("address").with("AWS_INSTANCE_IPV6", "not an address"));
    cloud.register(NAMESPACE, "web", named("port").with("AWS_INSTANCE_PORT", "99999"));
    cloud.register(NAMESPACE, "web", Instance { attributes: Default::default(), ..named("empty") });

    assert!(cloud.start(CLOUD_MAP).await.serves("web.test", &[&machine]).await);
}

#[tokio::test]
async fn an_upstream_in_the_file_follows_an_untagged_service() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "api", &[]);
    let first = machine(&cloud, "api").await;
    let yaml = "discovery: {interval: 200ms}\n\
                upstreams: {api: {cloud_map: {namespace: apps, service: api}}}\n\
                routes: [{host: api.test, upstream: api}]";
    let proxy = cloud.start(yaml).await;

    assert!(proxy.serves("api.test", &[&first]).await);
    let second = machine(&cloud, "api").await;
    proxy.wait_to_serve("api.test", &[&first, &second]).await;
}

#[tokio::test]
async fn a_stopping_task_that_is_still_registered_ends_its_download_and_gets_no_more() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    cloud.put_registry(NAMESPACE, "web", &[]);
    let (backend, mut incoming) = Backend::manual().await;
    let old = Running { id: cloud.task_at("web", backend.address, |_| {}), backend };
    cloud.enrol("web", &old);
    let proxy = cloud.start(CLOUD_MAP).await;

    let body = noise(16_000);
    let mut client = proxy.connect().await;
    client.send(request("GET /download", &["Host: web.test"], b"")).await;
    let mut server = incoming.next().await;
    server.request().await.unwrap();
    server.send([b"HTTP/1.1 200 OK\r\nContent-Length: 16000\r\n\r\n", &body[..8000]].concat()).await;
    let head = client.head().await.unwrap();

    let new = cloud.enrolled_task("web").await;
    cloud
        .update_task(&old.id, |task| (task.desired_status, task.last_status) = (Status::Stopped, Status::Deactivating));
    proxy.wait_for_pool("ecs:prod/web", &[&new]).await;
    assert!(proxy.serves("web.test", &[&new]).await);

    server.send(&body[8000..]).await;
    assert!(client.body(head).await.unwrap().body == body);
    assert_eq!(old.backend.connections(), 1);
}

#[tokio::test]
async fn an_instance_that_only_claims_to_be_a_task_does_not_get_its_services_traffic() {
    let cloud = Cloud::new().await;
    let (real, other) = (cloud.tagged("web", &[("host-header", "web.test")]).await, Backend::echo().await);
    let mut forged = instance(&Running { id: "forged".to_owned(), backend: other });
    forged = forged.with("ECS_CLUSTER_NAME", CLUSTER).with("ECS_SERVICE_NAME", "web");
    cloud.put_registry(NAMESPACE, "aaa", &[]);
    cloud.register(NAMESPACE, "aaa", forged);
    assert_eq!(cloud.start(BOTH).await.pool("ecs:prod/web").await, addresses(&[&real]));

    cloud.put_registry(NAMESPACE, "web", &[]);
    cloud.enrol("web", &real);
    assert_eq!(cloud.start(CLOUD_MAP).await.pool("ecs:prod/web").await, addresses(&[&real]));
}

#[tokio::test]
async fn a_role_that_may_not_read_attributes_still_gets_the_routes_of_tags() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "vms", &[("host-header", "vms.test")]);
    let machine = machine(&cloud, "vms").await;
    cloud.fail("servicediscovery:GetServiceAttributes", Fault::AccessDenied);
    let proxy = cloud.start(CLOUD_MAP).await;
    assert!(proxy.serves("vms.test", &[&machine]).await);
    assert!(proxy.has_problem(&["allow servicediscovery:GetServiceAttributes"]).await);
}
