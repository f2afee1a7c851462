//! Scale to zero, against the stand-in AWS.

use std::time::Duration;

use berthgate::demo::aws::{Behaviour, Definition, Fault, Network, Status};
use futures_util::future::join_all;
use tempfile::TempDir;

use crate::discovery::cloud::{CLUSTER, Cloud, NAMESPACE, PORT, patiently};
use crate::support::{Driver, Load, Message, Proxy, WebSocket, eventually, pause, request};

both_drivers!(a_hundred_requests_cause_one_update_and_all_succeed, an_open_websocket_or_request_keeps_it_awake,);

const HOST: &str = "Host: web.test";
const BY_TAG: &str = "discovery: {interval: 300ms, ecs: {clusters: [prod]}}";
/// Several times `wake.idle`, in milliseconds.
const LONG: u64 = 4000;

/// The service `web`, which its tags send to sleep after a second, and a directory for `state`.
struct Sleeper {
    cloud: Cloud,
    state: TempDir,
}

impl Sleeper {
    async fn new(count: usize, tags: &[(&str, &str)]) -> Self {
        let sleeper = Self::without_tasks(tags).await;
        let definition = sleeper.cloud.define(Definition::new("web", Network::Awsvpc, PORT));
        sleeper.cloud.scale(CLUSTER, "web", &definition, count);
        eventually("its tasks run", async || sleeper.running() == count).await;
        sleeper
    }

    async fn without_tasks(tags: &[(&str, &str)]) -> Self {
        let cloud = Cloud::new().await;
        let own = [("host-header", "web.test"), ("berthgate.wake.idle", "1s")];
        cloud.put_service(CLUSTER, "web", &[&own, tags].concat());
        Self { cloud, state: tempfile::tempdir().unwrap() }
    }

    async fn start(&self, driver: Driver, yaml: &str) -> Proxy {
        self.cloud.start_on(driver, &format!("{yaml}\nstate: {}", self.state.path().display())).await
    }

    fn running(&self) -> usize {
        self.cloud.tasks(CLUSTER).iter().filter(|(_, task)| task.last_status == Status::Running).count()
    }

    /// The desired count of each `UpdateService` so far.
    fn updates(&self) -> Vec<u64> {
        self.cloud.inputs("UpdateService").iter().map(|input| input["desiredCount"].as_u64().unwrap()).collect()
    }

    fn wakes(&self) -> Vec<u64> {
        self.updates().into_iter().filter(|&count| count > 0).collect()
    }

    async fn wait_for_sleep(&self, replicas: &[&Proxy]) {
        patiently("it sleeps", async || self.updates().last() == Some(&0) && self.running() == 0).await;
        for proxy in replicas {
            eventually("the replica knows", async || asleep(proxy).await).await;
        }
    }

    async fn assert_stays_awake(&self) {
        pause(LONG).await;
        assert_eq!(self.updates(), [0u64; 0]);
    }
}

async fn asleep(proxy: &Proxy) -> bool {
    proxy.metrics().await.sum("berthgate_upstream_asleep", &[]) > 0.0
}

/// Half of the requests have a body.
async fn assert_all_succeed(proxy: &Proxy, count: usize) {
    let kinds = [("GET /", &b""[..]), ("POST /", b"order")].into_iter().cycle().take(count);
    let responses = join_all(kinds.map(|(start, body)| proxy.send(start, &[HOST], body))).await;
    assert_eq!(responses.iter().map(Message::outcome).collect::<Vec<_>>(), vec![(200, ""); count]);
}

async fn a_hundred_requests_cause_one_update_and_all_succeed(driver: Driver) {
    let sleeper = Sleeper::new(3, &[]).await;
    let proxy = sleeper.start(driver, BY_TAG).await;
    sleeper.cloud.behave("web", Behaviour { start: Duration::from_millis(500), ..Behaviour::default() });
    for round in 1..=2 {
        sleeper.wait_for_sleep(&[&proxy]).await;
        assert_all_succeed(&proxy, 100).await;
        assert_eq!(sleeper.updates()[..2 * round], [0, 3].repeat(round));
    }
    assert_eq!(sleeper.wakes(), [3, 3]);
}

#[tokio::test]
async fn traffic_on_one_replica_keeps_it_awake_and_each_wakes_it_at_most_once() {
    let sleeper = Sleeper::new(2, &[("berthgate.wake.idle", "3s")]).await;
    let busy = sleeper.start(Driver::Express, BY_TAG).await;
    let load = Load::gets(busy.address, "web.test");
    let quiet = sleeper.start(Driver::Pingora, BY_TAG).await;
    sleeper.assert_stays_awake().await;
    sleeper.assert_stays_awake().await;
    load.assert_none_failed().await;

    sleeper.wait_for_sleep(&[&busy, &quiet]).await;
    tokio::join!(assert_all_succeed(&busy, 50), assert_all_succeed(&quiet, 50));
    assert!(matches!(sleeper.wakes()[..], [2] | [2, 2]), "{:?}", sleeper.updates());
}

#[tokio::test]
async fn a_replica_that_falls_silent_keeps_it_awake() {
    let sleeper = Sleeper::new(1, &[("berthgate.wake.idle", "2s")]).await;
    sleeper.cloud.set_deploying(CLUSTER, "web", true);
    let replicas = [sleeper.start(Driver::Express, BY_TAG).await, sleeper.start(Driver::Express, BY_TAG).await];
    pause(1500).await;
    replicas[1].signal("STOP").await;
    pause(LONG).await;
    sleeper.cloud.set_deploying(CLUSTER, "web", false);
    sleeper.assert_stays_awake().await;

    replicas[1].signal("CONT").await;
    sleeper.wait_for_sleep(&replicas.each_ref()).await;
}

#[tokio::test]
async fn a_restart_remembers_the_count_and_the_old_replica_is_not_waited_for() {
    let sleeper = Sleeper::new(2, &[]).await;
    let yaml = format!("{BY_TAG}\ndrain: {{delay: 0s}}");
    let mut first = sleeper.start(Driver::Express, &yaml).await;
    sleeper.wait_for_sleep(&[&first]).await;
    first.signal("TERM").await;
    first.exit().await;

    let second = sleeper.start(Driver::Express, &yaml).await;
    assert_all_succeed(&second, 1).await;
    assert_eq!(sleeper.wakes(), [2]);
    sleeper.wait_for_sleep(&[&second]).await;
}

async fn an_open_websocket_or_request_keeps_it_awake(driver: Driver) {
    let sleeper = Sleeper::without_tasks(&[]).await;
    let task = sleeper.cloud.task("web").await;
    sleeper.cloud.set_deploying(CLUSTER, "web", true);
    let proxy = sleeper.start(driver, BY_TAG).await;
    let mut socket = WebSocket::connect(proxy.address, "ws://web.test/").await;
    sleeper.cloud.set_deploying(CLUSTER, "web", false);
    sleeper.assert_stays_awake().await;
    socket.assert_echoes("still here").await;

    let mut slow = proxy.connect().await;
    slow.send(request("GET /hold", &[HOST], b"")).await;
    task.backend.wait_for_requests(2).await;
    drop(socket);
    sleeper.assert_stays_awake().await;
    task.backend.release();
    assert_eq!(slow.response().await.unwrap().status(), 200);
    sleeper.wait_for_sleep(&[&proxy]).await;
}

#[tokio::test]
async fn health_checks_and_refused_requests_neither_keep_it_awake_nor_wake_it() {
    let sleeper = Sleeper::new(1, &[]).await;
    sleeper.cloud.put_service(CLUSTER, "web", &[]);
    let yaml = "\
discovery: {interval: 300ms}
auth: {staff: {token: {header: X-Token, value: sesame}}}
upstreams:
  web: {ecs: {cluster: prod, service: web}, wake: {idle: 1s}, health_check: {path: /ping, interval: 200ms}}
routes:
  - {host: web.test, upstream: web}
  - {host: staff.test, upstream: web, auth: staff}
  - {host: office.test, upstream: web, allow: [192.0.2.0/24]}";
    let proxy = sleeper.start(Driver::Express, yaml).await;
    let knock = async || {
        let asked: [(_, &[_]); _] = [
            ("GET /healthz", &[HOST]),
            ("GET /ping", &[HOST]),
            ("GET /", &[HOST, "User-Agent: ELB-HealthChecker/2.0"]),
            ("GET /", &[HOST, "User-Agent: Amazon-Route53-Health-Check-Service (ref 1)"]),
            ("GET /", &["Host: staff.test"]),
            ("GET /", &["Host: office.test"]),
        ];
        let responses = join_all(asked.map(|(start, headers)| proxy.send(start, headers, b""))).await;
        responses.iter().map(Message::status).collect::<Vec<_>>()
    };

    patiently("it sleeps in spite of them", async || {
        knock().await;
        sleeper.updates() == [0]
    })
    .await;
    sleeper.wait_for_sleep(&[&proxy]).await;
    assert_eq!(knock().await, [503, 503, 503, 503, 401, 403]);
    sleeper.cloud.rounds(CLUSTER, 3).await;
    assert_eq!(sleeper.updates(), [0]);
    assert_eq!(proxy.send("GET /", &["Host: staff.test", "X-Token: sesame"], b"").await.status(), 200);
}

#[tokio::test]
async fn a_browser_gets_the_waiting_page_and_others_wait_up_to_the_limit() {
    let sleeper = Sleeper::new(0, &[("berthgate.wake.idle", "1h"), ("berthgate.wake.wait", "1s")]).await;
    sleeper.cloud.behave("web", Behaviour { held: true, ..Behaviour::default() });
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    let browse = async || proxy.send("GET /", &[HOST, "Accept: text/html,*/*"], b"").await;

    let page = browse().await;
    assert!(page.status() == 503 && page.header("retry-after").is_some(), "{page:?}");
    assert!(page.text().contains("<title>Starting"), "{}", page.text());
    eventually("the page load wakes it", async || sleeper.updates() == [1]).await;
    let began = std::time::Instant::now();
    assert_eq!(proxy.status_of("web.test").await, 503);
    assert!(began.elapsed() >= Duration::from_millis(900));

    sleeper.cloud.behave("web", Behaviour::default());
    eventually("the page gives way", async || browse().await.status() == 200).await;
    assert_eq!((sleeper.updates(), asleep(&proxy).await), (vec![1], false));
}

#[tokio::test]
async fn requests_are_held_through_a_failed_update_and_until_the_task_listens() {
    let sleeper = Sleeper::new(0, &[]).await;
    sleeper.cloud.behave("web", Behaviour { deaf: true, ..Behaviour::default() });
    sleeper.cloud.fail("ecs:UpdateService", Fault::AccessDenied);
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    let recover = async {
        eventually("the update has failed", async || sleeper.cloud.calls("ecs:UpdateService") > 0).await;
        pause(100).await;
        sleeper.cloud.heal();
        eventually("the task runs", async || sleeper.running() == 1).await;
        sleeper.cloud.rounds(CLUSTER, 6).await;
        let page = proxy.send("GET /", &[HOST, "Accept: text/html"], b"").await;
        assert!(page.text().contains("<title>Starting"), "{page:?}");
        sleeper.cloud.behave("web", Behaviour::default());
    };
    tokio::join!(assert_all_succeed(&proxy, 10), recover);
    assert_eq!(sleeper.updates()[0], 1);
}

#[tokio::test]
async fn a_request_that_has_waited_for_a_denied_wake_is_told_that_it_failed() {
    let sleeper = Sleeper::new(0, &[("berthgate.wake.idle", "1h"), ("berthgate.wake.wait", "1s")]).await;
    sleeper.cloud.fail("ecs:UpdateService", Fault::AccessDenied);
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    eventually("a held request is told", async || {
        proxy.get_host("web.test", "/").await.text() == "503 Service Unavailable: the service failed to start\n"
    })
    .await;
    assert!(proxy.has_problem(&["cannot be woken", "ecs:UpdateService"]).await);
}

#[tokio::test]
async fn requests_that_come_as_it_falls_asleep_succeed() {
    let sleeper = Sleeper::new(1, &[]).await;
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    for _ in 0..3 {
        patiently("it is sent to sleep", async || sleeper.updates().last() == Some(&0)).await;
        assert_all_succeed(&proxy, 10).await;
        eventually("it is woken", async || sleeper.updates().last() == Some(&1)).await;
    }
}

#[tokio::test]
async fn nothing_sleeps_while_state_is_unreadable_but_waking_works() {
    let sleeper = Sleeper::new(0, &[]).await;
    let file = sleeper.state.path().join("wake.json");
    std::fs::write(&file, r#"{"version": 99}"#).unwrap();
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    assert_all_succeed(&proxy, 1).await;
    pause(LONG).await;
    assert_eq!(std::fs::read_to_string(&file).unwrap(), r#"{"version": 99}"#);
    assert!(proxy.has_problem(&["wake.json"]).await, "{:?}", proxy.problems().await);

    std::fs::remove_file(&file).unwrap();
    std::fs::create_dir(&file).unwrap();
    pause(LONG).await;
    assert_eq!(sleeper.updates(), [1]);
    std::fs::remove_dir(&file).unwrap();
    sleeper.wait_for_sleep(&[&proxy]).await;
}

#[tokio::test]
async fn nothing_sleeps_without_state() {
    let sleeper = Sleeper::new(1, &[]).await;
    let proxy = sleeper.cloud.start(BY_TAG).await;
    sleeper.assert_stays_awake().await;
    assert_all_succeed(&proxy, 1).await;
}

#[tokio::test]
async fn nothing_sleeps_during_a_deployment() {
    let sleeper = Sleeper::new(1, &[]).await;
    sleeper.cloud.set_deploying(CLUSTER, "web", true);
    let proxy = sleeper.start(Driver::Express, BY_TAG).await;
    sleeper.assert_stays_awake().await;
    sleeper.cloud.set_deploying(CLUSTER, "web", false);
    sleeper.wait_for_sleep(&[&proxy]).await;
}

#[tokio::test]
async fn a_route_without_wake_to_the_same_service_counts_as_its_use() {
    let sleeper = Sleeper::new(1, &[]).await;
    sleeper.cloud.set_deploying(CLUSTER, "web", true);
    let plain =
        "upstreams: {plain: {ecs: {cluster: prod, service: web}}}\nroutes: [{host: plain.test, upstream: plain}]";
    let proxy = sleeper.start(Driver::Express, &format!("{BY_TAG}\n{plain}")).await;
    let load = Load::gets(proxy.address, "plain.test");
    load.advance(10).await;
    sleeper.cloud.set_deploying(CLUSTER, "web", false);
    sleeper.assert_stays_awake().await;
    load.assert_none_failed().await;
}

#[tokio::test]
async fn defaults_send_every_service_to_sleep_but_one_that_opts_out() {
    let sleeper = Sleeper::new(1, &[]).await;
    sleeper.cloud.service("web");
    let _other = sleeper.cloud.tagged("other", &[("host-header", "other.test"), ("berthgate.wake", "false")]).await;
    let _proxy = sleeper.start(Driver::Express, &format!("{BY_TAG}\ndefaults: {{wake: {{idle: 1s}}}}")).await;
    patiently("one sleeps", async || !sleeper.updates().is_empty()).await;
    pause(LONG / 2).await;
    let inputs = sleeper.cloud.inputs("UpdateService");
    assert!(inputs.iter().all(|input| input["service"].as_str().unwrap().ends_with("web")), "{inputs:?}");
}

#[tokio::test]
async fn a_cloud_map_upstream_is_woken_though_it_has_no_instance_left() {
    let sleeper = Sleeper::without_tasks(&[]).await;
    let cloud = &sleeper.cloud;
    cloud.put_service(CLUSTER, "web", &[]);
    cloud.put_registry(NAMESPACE, "web", &[]);
    let task = cloud.enrolled_task("web").await;
    let yaml = "\
discovery: {interval: 300ms}
upstreams: {web: {cloud_map: {namespace: apps, service: web}, wake: {idle: 1s}}}
routes: [{upstream: web}]";
    let proxy = sleeper.start(Driver::Express, yaml).await;
    patiently("it is sent to sleep", async || sleeper.updates() == [0]).await;
    cloud.deregister(NAMESPACE, "web", &task.id);
    sleeper.wait_for_sleep(&[&proxy]).await;
    proxy.wait_for_pool("web", &[]).await;

    let register = async {
        eventually("a task runs", async || sleeper.running() == 1).await;
        let (id, _) = cloud.tasks(CLUSTER).pop().unwrap();
        cloud.register(NAMESPACE, "web", cloud.instance_of(&id, Some(PORT)));
    };
    tokio::join!(assert_all_succeed(&proxy, 10), register);
}
