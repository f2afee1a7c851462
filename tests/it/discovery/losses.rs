//! A sudden total loss is confirmed before it is believed, and a real one still shows in time.

use std::fs;

use berthgate::demo::aws::{Fault, Instance, Status};
use tempfile::TempDir;

use super::cloud::{BOTH, CLOUD_MAP, CLUSTER, Cloud, ECS, NAMESPACE, Running, patiently};
use crate::support::{Backend, Load, Proxy, eventually};

/// `web.test` is served from ECS, `api.test` from Cloud Map by a tag, and `vm.test` by an attribute.
struct Fleet {
    cloud: Cloud,
    proxy: Proxy,
    state: TempDir,
    running: [Running; 3],
}

impl Fleet {
    async fn start() -> Self {
        let cloud = Cloud::new().await;
        let web = cloud.tagged("web", &[("host-header", "web.test")]).await;
        cloud.put_registry(NAMESPACE, "api", &[("host-header", "api.test")]);
        cloud.put_registry(NAMESPACE, "vm", &[]);
        cloud.set_attributes(NAMESPACE, "vm", &[("berthgate.host", "vm.test")]);
        let running = [web, machine(&cloud, "api").await, machine(&cloud, "vm").await];
        let state = tempfile::tempdir().unwrap();
        let proxy = cloud.start(&format!("{BOTH}state: {}", state.path().display())).await;
        let fleet = Self { cloud, proxy, state, running };
        eventually("all is saved", async || fleet.is_saved()).await;
        fleet
    }

    fn is_saved(&self) -> bool {
        let saved = fs::read_to_string(self.state.path().join("inventory.json")).unwrap_or_default();
        let mut ids = self.running.iter().map(|running| running.id.as_str());
        ids.all(|id| saved.contains(id)) && HOSTS.iter().all(|host| saved.contains(host))
    }

    fn loads(&self) -> [Load; 3] {
        HOSTS.map(|host| Load::gets(self.proxy.address, host))
    }

    /// Waits for `count` more of a call, while `state` must stay whole.
    async fn outlast(&self, call: &str, count: u64) {
        let goal = self.cloud.calls(call) + count;
        patiently(&format!("{call} is made {count} more times"), async || {
            assert!(self.is_saved(), "{call} has emptied the state");
            self.cloud.calls(call) >= goal
        })
        .await;
    }
}

const HOSTS: [&str; 3] = ["web.test", "api.test", "vm.test"];

const CALLS: [&str; 8] = [
    "ecs:ListTasks",
    "ecs:DescribeTasks",
    "ecs:ListServices",
    "ecs:DescribeServices",
    "servicediscovery:ListServices",
    "servicediscovery:DiscoverInstances",
    "servicediscovery:ListTagsForResource",
    "servicediscovery:GetServiceAttributes",
];

async fn machine(cloud: &Cloud, service: &str) -> Running {
    let backend = Backend::echo().await;
    let id = format!("machine-of-{service}");
    cloud.register(NAMESPACE, service, Instance::new(&id, backend.address.ip(), Some(backend.address.port())));
    Running { id, backend }
}

async fn assert_none_failed(loads: [Load; 3]) {
    for load in loads {
        load.assert_none_failed().await;
    }
}

#[tokio::test]
async fn one_empty_answer_to_any_call_fails_no_request() {
    let fleet = Fleet::start().await;
    let loads = fleet.loads();
    for call in CALLS {
        // The calls about one service alternate between `api` and `vm`, and each must meet the fault.
        for service in ["api", "vm"] {
            match call.strip_prefix("servicediscovery:") {
                Some("DiscoverInstances") => fleet.cloud.fail_once(call, &format!("\"{service}\""), Fault::EmptyLists),
                Some("ListTagsForResource" | "GetServiceAttributes") => {
                    fleet.cloud.fail_once(call, &fleet.cloud.registry_id(NAMESPACE, service), Fault::EmptyLists);
                }
                _ => fleet.cloud.fail_once(call, "", Fault::EmptyLists),
            }
        }
        fleet.outlast(call, 4).await;
    }
    fleet.cloud.fail_once("ecs:DescribeServices", "", Fault::NoTags);
    fleet.outlast("ecs:DescribeServices", 3).await;
    assert_none_failed(loads).await;
}

#[tokio::test]
async fn answers_without_members_fail_no_request_however_long_they_last() {
    let fleet = Fleet::start().await;
    let loads = fleet.loads();
    for call in CALLS {
        fleet.cloud.fail(call, Fault::NoMembers);
        fleet.proxy.wait_for_problem(&[call, "the answer is empty"]).await;
        fleet.outlast(call, 3).await;
        fleet.cloud.heal();
    }
    assert_none_failed(loads).await;
}

#[tokio::test]
async fn empty_lists_fail_no_request_while_other_calls_contradict_them_or_say_nothing() {
    let fleet = Fleet::start().await;
    let loads = fleet.loads();
    for calls in ["ecs:List", "ecs:", "servicediscovery:ListServices"] {
        fleet.cloud.fail(calls, Fault::EmptyLists);
        fleet.outlast(calls, 12).await;
        fleet.cloud.heal();
    }
    assert_none_failed(loads).await;
}

#[tokio::test]
async fn a_restart_into_empty_lists_keeps_what_state_holds() {
    let Fleet { cloud, proxy, state, running } = Fleet::start().await;
    drop(proxy);
    cloud.fail("ecs:List", Fault::EmptyLists);
    cloud.fail("servicediscovery:ListServices", Fault::EmptyLists);
    let proxy = cloud.start(&format!("{BOTH}state: {}", state.path().display())).await;
    let fleet = Fleet { cloud, proxy, state, running };

    let loads = fleet.loads();
    fleet.outlast("ecs:ListTasks", 8).await;
    assert_none_failed(loads).await;
}

#[tokio::test]
async fn a_start_does_not_become_ready_on_one_empty_list() {
    let cloud = Cloud::new().await;
    let web = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.put_registry(NAMESPACE, "api", &[("host-header", "api.test")]);
    let api = machine(&cloud, "api").await;
    for call in ["ecs:ListTasks", "ecs:ListServices", "servicediscovery:ListServices", "servicediscovery:Discover"] {
        cloud.fail_once(call, "", Fault::EmptyLists);
        let proxy = cloud.start(&BOTH.replace("200ms", "1h")).await;
        assert!(proxy.serves("web.test", &[&web]).await && proxy.serves("api.test", &[&api]).await, "{call}");
    }
}

#[tokio::test]
async fn a_real_scale_to_zero_and_a_real_deletion_in_ecs_show_in_the_next_round() {
    let cloud = Cloud::new().await;
    let web = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let forgotten = cloud.tagged("old", &[("host-header", "old.test")]).await;
    let proxy = cloud.start(&ECS.replace("200ms", "500ms")).await;

    cloud.forget_task(&forgotten.id);
    cloud.within(1, CLUSTER, "old has no task", async || proxy.pool("ecs:prod/old").await.is_empty()).await;
    cloud.update_task(&web.id, |task| task.desired_status = Status::Stopped);
    cloud.within(1, CLUSTER, "web has no task", async || proxy.pool("ecs:prod/web").await.is_empty()).await;
    cloud.remove_service(CLUSTER, "old");
    cloud.remove_service(CLUSTER, "web");
    let routes = async || proxy.routes().await["routes"].as_array().unwrap().len();
    cloud.within(1, CLUSTER, "the routes are gone", async || routes().await == 0).await;
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn a_real_scale_to_zero_and_a_real_deletion_in_cloud_map_show_within_two_rounds() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "api", &[("host-header", "api.test")]);
    let api = machine(&cloud, "api").await;
    let proxy = cloud.start(&CLOUD_MAP.replace("200ms", "500ms")).await;

    cloud.deregister(NAMESPACE, "api", &api.id);
    cloud.within(2, "api", "it has no instance", async || proxy.pool("cloudmap:apps/api").await.is_empty()).await;
    let last = cloud.calls("servicediscovery:ListServices") + 2;
    cloud.remove_registry(NAMESPACE, "api");
    eventually("the route is gone", async || {
        let rounds = cloud.calls("servicediscovery:ListServices");
        let is_gone = proxy.status_of("api.test").await == 404;
        assert!(is_gone || rounds <= last, "it took more than two rounds");
        is_gone
    })
    .await;
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn a_real_removal_of_all_tags_shows_within_six_rounds() {
    let Fleet { cloud, proxy, .. } = &Fleet::start().await;
    cloud.put_service(CLUSTER, "web", &[]);
    cloud.within(6, CLUSTER, "web has no route", async || proxy.status_of("web.test").await == 404).await;
    cloud.put_registry(NAMESPACE, "api", &[]);
    cloud.within(6, "api", "api has no route", async || proxy.status_of("api.test").await == 404).await;
    cloud.set_attributes(NAMESPACE, "vm", &[]);
    cloud.within(6, "vm", "vm has no route", async || proxy.status_of("vm.test").await == 404).await;
}

#[tokio::test]
async fn a_task_that_a_deployment_stops_goes_with_no_second_answer() {
    let cloud = Cloud::new().await;
    let old = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let new = cloud.task("web").await;
    let proxy = cloud.start(&ECS.replace("200ms", "500ms")).await;

    cloud.fail("ecs:DescribeTasks", Fault::Error);
    cloud.update_task(&old.id, |task| task.desired_status = Status::Stopped);
    cloud.within(1, CLUSTER, "the task is left", async || proxy.pool("ecs:prod/web").await.len() == 1).await;
    assert!(proxy.serves("web.test", &[&new]).await);
}
