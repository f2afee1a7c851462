//! `task_hosts`: a host name for each task.

use std::time::{Duration, Instant};

use berthgate::demo::aws::{Status, Task};
use futures_util::future::join_all;

use super::cloud::{CLUSTER, Cloud, Running};
use crate::support::{Authority, Driver, Mode, Proxy, TlsClient, WebSocket, eventually, pause};

both_drivers!(requests_for_a_starting_task_wait_together_until_it_runs, no_other_task_stands_in_for_a_dead_one,);

const OFTEN: &str = "interval: 200ms";
/// No round comes during the test.
const SELDOM: &str = "interval: 60s";

fn yaml(owner: &str, discovery: &str) -> String {
    format!("task_hosts: [{{domain: rooms.test, cluster: prod, {owner}}}]\ndiscovery: {{{discovery}}}\n")
}

fn host(task: &Running) -> String {
    format!("{}.rooms.test", task.id)
}

fn made_up() -> String {
    format!("{:032x}.rooms.test", fastrand::u128(..))
}

/// An account with the untagged services `room` and `other`, and a task of the first.
async fn account() -> (Cloud, Running) {
    let cloud = Cloud::new().await;
    cloud.put_service(CLUSTER, "other", &[]);
    let task = cloud.tagged("room", &[]).await;
    (cloud, task)
}

async fn assert_reaches(proxy: &Proxy, task: &Running) {
    assert!(proxy.serves(&host(task), &[task]).await, "{:?}", proxy.get_host(&host(task), "/").await);
    let mut socket = WebSocket::connect(proxy.address, &format!("ws://{}/play", host(task))).await;
    socket.assert_echoes("move").await;
    assert_eq!(task.backend.last().target(), "/play");
}

async fn assert_unreachable(proxy: &Proxy, task: &Running) {
    assert_eq!((proxy.status_of(&host(task)).await, task.backend.connections()), (404, 0));
}

fn alone(task: &mut Task) {
    task.service = None;
}

#[tokio::test]
async fn a_name_reaches_exactly_its_task_of_the_service() {
    let (cloud, first) = account().await;
    let (second, early) = (cloud.task("room").await, cloud.task("other").await);
    let proxy = cloud.start(&yaml("service: room", SELDOM)).await;
    for task in [&first, &second] {
        assert_reaches(&proxy, task).await;
    }
    let shouted = format!("{}:8080", host(&first).to_uppercase());
    assert_eq!(proxy.get_host(&shouted, "/named").await.backend(), first.backend.address);
    assert_eq!(proxy.logged("path", "/named").await["route"], "tasks:rooms.test");
    proxy.wait_for_pool("tasks:rooms.test", &[&first, &second]).await;

    let starting = cloud.task_with("other", |task| task.last_status = Status::Pending).await;
    for stranger in [early, cloud.task("other").await, starting, cloud.task_with("room", alone).await] {
        assert_unreachable(&proxy, &stranger).await;
    }
}

#[tokio::test]
async fn a_family_takes_in_tasks_outside_any_service() {
    let cloud = Cloud::new().await;
    let early = [cloud.task_with("game", alone).await, cloud.task_with("game-admin", alone).await];
    let proxy = cloud.start(&yaml("family: game", SELDOM)).await;
    let late = [cloud.task_with("game", alone).await, cloud.task_with("game-admin", alone).await];
    for [own, stranger] in [early, late] {
        assert_reaches(&proxy, &own).await;
        assert_unreachable(&proxy, &stranger).await;
    }
}

#[tokio::test]
async fn a_wildcard_certificate_serves_every_task() {
    let (cloud, first) = account().await;
    let (second, authority, files) = (cloud.task("room").await, Authority::generate(), tempfile::tempdir().unwrap());
    let entry = authority.issue("*.rooms.test").save(&files, "rooms");
    let tls = format!("listeners: [{{address: '127.0.0.1:0', tls: true}}]\ncertificates: [{entry}]");
    let proxy = cloud.start(&(yaml("service: room", SELDOM) + &tls)).await;
    let client = TlsClient::new(&authority);
    let shared = client.h2(proxy.address, &host(&first)).await;
    for task in [&first, &second, &cloud.task("room").await] {
        assert_eq!(shared.get(&format!("https://{}/", host(task))).await.backend(), task.backend.address);
        let wire = client.connect(proxy.address, &host(task)).await.wire;
        WebSocket::over(wire, &format!("wss://{}/play", host(task))).await.assert_echoes("move").await;
        assert_eq!(task.backend.last().target(), "/play");
    }
}

#[tokio::test]
async fn a_label_that_is_no_task_id_goes_to_other_routes() {
    let (cloud, task) = account().await;
    let routes = "routes: [{host: '*.rooms.test', respond: {status: 202}}, {respond: {status: 203}}]";
    let proxy = cloud.start(&(yaml("service: room", SELDOM) + routes)).await;
    let (id, calls) = (&task.id, cloud.calls("ecs:DescribeTasks"));
    for label in ["lobby", &id[1..], &format!("{id}0"), &format!("g{}", &id[1..])] {
        assert_eq!(proxy.status_of(&format!("{label}.rooms.test")).await, 202, "{label}");
    }
    for other in ["rooms.test", &format!("{id}.other.test")] {
        assert_eq!(proxy.status_of(other).await, 203, "{other}");
    }
    assert_eq!(cloud.calls("ecs:DescribeTasks"), calls);
    assert_reaches(&proxy, &task).await;
    assert_eq!(proxy.status_of(&made_up()).await, 404);
}

#[tokio::test]
async fn a_new_task_answers_without_waiting_for_a_round() {
    let (cloud, _first) = account().await;
    let proxy = cloud.start(&yaml("service: room", SELDOM)).await;
    let rounds = cloud.polls(CLUSTER);
    for _ in 0..3 {
        let (task, running) = (cloud.task("room").await, Instant::now());
        assert_eq!(proxy.get_host(&host(&task), "/").await.backend(), task.backend.address);
        assert!(running.elapsed() < Duration::from_secs(1), "it took {:?}", running.elapsed());
    }
    assert_eq!(cloud.polls(CLUSTER), rounds);
}

async fn requests_for_a_starting_task_wait_together_until_it_runs(driver: Driver) {
    let (cloud, other) = account().await;
    let proxy = cloud.start_on(driver, &yaml("service: room", SELDOM)).await;
    let task = cloud.task_with("room", |task| task.last_status = Status::Pending).await;
    let (name, calls, began) = (format!("Host: {}", host(&task)), cloud.calls("ecs:DescribeTasks"), Instant::now());
    let headers = [&*name];
    let waiters = join_all((0..20).map(|_| proxy.send("POST /", &headers, b"join")));
    let start = async {
        pause(2000).await;
        assert_eq!(task.backend.connections(), 0);
        cloud.update_task(&task.id, |task| task.last_status = Status::Running);
        Instant::now()
    };
    let (responses, running) = tokio::join!(waiters, start);
    assert!(running.elapsed() < Duration::from_secs(1), "it took {:?}", running.elapsed());
    for response in responses {
        assert_eq!((response.backend(), &*response.text()), (task.backend.address, "join"));
    }
    let calls = cloud.calls("ecs:DescribeTasks") - calls;
    assert!(u128::from(calls) <= 3 + began.elapsed().as_millis() / 300, "{calls} calls in {:?}", began.elapsed());
    assert_eq!(other.backend.count(), 0);
}

#[tokio::test]
async fn a_task_that_stops_while_starting_ends_the_wait() {
    let (cloud, _first) = account().await;
    let task = cloud.task_with("room", |task| task.last_status = Status::Pending).await;
    let proxy = cloud.start(&yaml("service: room", SELDOM)).await;
    let stop = async {
        pause(500).await;
        cloud.stop_task(&task.id);
    };
    tokio::join!(assert_unreachable(&proxy, &task), stop);
}

#[tokio::test]
async fn a_stopped_task_is_not_found() {
    let (cloud, task) = account().await;
    let (staying, never_seen) = (cloud.task("room").await, cloud.task("room").await);
    cloud.stop_task(&never_seen.id);
    let proxy = cloud.start(&yaml("service: room", OFTEN)).await;
    assert_reaches(&proxy, &task).await;
    cloud.stop_task(&task.id);
    eventually("its name is gone", async || proxy.status_of(&host(&task)).await == 404).await;
    assert_unreachable(&proxy, &never_seen).await;
    assert_eq!(staying.backend.count(), 0);
    assert_reaches(&proxy, &staying).await;
}

async fn no_other_task_stands_in_for_a_dead_one(driver: Driver) {
    let (cloud, task) = account().await;
    let other = cloud.task("room").await;
    let proxy = cloud.start_on(driver, &yaml("service: room", OFTEN)).await;
    task.backend.set(Mode::Hangup);
    for _ in 0..3 {
        assert!(matches!(proxy.status_of(&host(&task)).await, 502 | 503));
    }
    assert_eq!(other.backend.count(), 0);
}

#[tokio::test]
async fn a_thousand_made_up_ids_cost_at_most_twenty_calls() {
    for at_once in [50, 1] {
        let (cloud, task) = account().await;
        let proxy = cloud.start(&yaml("service: room", SELDOM)).await;
        let before = cloud.calls("ecs:");
        let client = async || {
            for _ in 0..1000 / at_once {
                assert_eq!(proxy.status_of(&made_up()).await, 404);
            }
        };
        join_all((0..at_once).map(|_| client())).await;
        let calls = cloud.calls("ecs:") - before;
        assert!(calls <= 20, "{calls} calls, with {at_once} at once");
        assert_reaches(&proxy, &task).await;
    }
}

#[tokio::test]
async fn a_tag_cannot_claim_the_name_of_a_task() {
    let (cloud, task) = account().await;
    let unused = made_up();
    let claimant = cloud.tagged("claimant", &[("host-header", &format!("{} {unused}", host(&task)))]).await;
    let deep = cloud.tagged("deep", &[("host-header", &host(&task)), ("berthgate.path", "/play")]).await;
    let lobby = cloud.tagged("lobby", &[("host-header", "lobby.rooms.test")]).await;
    let proxy = cloud.start(&yaml("service: room", &format!("{OFTEN}, ecs: {{clusters: prod}}"))).await;
    proxy.wait_to_serve("lobby.rooms.test", &[&lobby]).await;
    assert_reaches(&proxy, &task).await;
    assert_eq!(proxy.status_of(&unused).await, 404);
    assert_eq!((claimant.backend.count(), deep.backend.count()), (0, 0));
}
