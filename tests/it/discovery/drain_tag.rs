//! `berthgate.drain=true` on a task.

use berthgate::demo::aws::{Status, Strategy};

use super::cloud::{BOTH, CLOUD_MAP, CLUSTER, ECS};
use super::events::Bus;
use super::fleet::{Fleet, HOST, WEB};
use crate::support::{Load, eventually};

const DRAIN: (&str, &str) = ("berthgate.drain", "true");
const NAMED: &str = "discovery: {interval: 200ms}\nroutes: [{upstream: web}]\n\
                     upstreams: {web: {cloud_map: {namespace: apps, service: web}}}\n";

#[tokio::test]
async fn the_tag_takes_a_task_out_of_every_replica_until_it_is_removed() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let [kept, drained] = &fleet.old;
    let owned = "discovery: {interval: 200ms, cloud_map: {namespaces: [apps]}, owners: {web.test: ['ecs:prod/web']}}\n";
    let mut replicas = Vec::new();
    for source in [ECS, CLOUD_MAP, BOTH, NAMED, owned] {
        // At the usual pace of the tests, five replicas would pass AWS's quotas.
        replicas.push(fleet.start(&source.replace("interval: 200ms", "interval: 1s")).await);
    }
    let load = Load::mixed(replicas[0].address, HOST);

    for (on, off) in [(DRAIN, &[][..]), ((" Berthgate.DRAIN ", " True "), &[("berthgate.drain", "FALSE")])] {
        fleet.tag_task(&drained.id, &[on]);
        for proxy in &replicas {
            proxy.wait_to_serve(HOST, &[kept]).await;
        }
        fleet.tag_task(&drained.id, off);
        for proxy in &replicas {
            proxy.wait_to_serve(HOST, &[kept, drained]).await;
            assert_eq!(proxy.problems().await, [""; 0]);
        }
    }
    load.assert_none_failed().await;
    assert!(fleet.tasks(CLUSTER).iter().all(|(_, task)| task.desired_status == Status::Running));
}

#[tokio::test]
async fn a_drained_task_finishes_its_request_and_keeps_its_own_host_name() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let [other, drained] = &fleet.old;
    fleet.tag_task(&other.id, &[DRAIN]);
    let proxy = fleet.start(&format!("{ECS}task_hosts: [{{domain: rooms.test, cluster: prod, service: web}}]")).await;

    let drain = async {
        drained.backend.wait_for_requests(1).await;
        fleet.tag_task(&drained.id, &[DRAIN]);
        proxy.wait_for_problem(&[WEB, "every task has the tag berthgate.drain=true"]).await;
        drained.backend.release();
    };
    let (held, ()) = tokio::join!(proxy.get_host(HOST, "/hold"), drain);
    assert_eq!(held.status(), 200);
    assert_eq!(proxy.status_of(HOST).await, 503);
    assert!(proxy.serves(&format!("{}.rooms.test", drained.id), &[drained]).await);
}

#[tokio::test]
async fn a_tag_that_cannot_be_read_is_a_problem_and_drains_nothing() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let [first, second] = &fleet.old;
    fleet.tag_task(&first.id, &[("berthgate.drain", "soon")]);
    fleet.tag_task(&second.id, &[("berthgte.drain", "true")]);
    let proxy = fleet.start(ECS).await;

    proxy.wait_for_problem(&[&first.id, "`soon`", "write true or false"]).await;
    proxy.wait_for_problem(&[&second.id, "did you mean `berthgate.drain`?"]).await;
    assert!(proxy.serves(HOST, &[first, second]).await);

    fleet.tag_task(&first.id, &[]);
    fleet.stop_task(&second.id);
    eventually("the problems are gone", async || proxy.problems().await.is_empty()).await;
}

#[tokio::test]
async fn tags_that_ecs_propagates_do_not_cross_between_a_service_and_its_tasks() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let [kept, drained] = &fleet.old;
    let propagated = [("host-header", HOST), ("berthgate.drain", "false")];
    fleet.put_service(CLUSTER, "web", &propagated);
    fleet.tag_task(&kept.id, &propagated);
    fleet.tag_task(&drained.id, &[("host-header", "earlier.test"), DRAIN]);
    let proxy = fleet.start(ECS).await;
    assert!(proxy.serves(HOST, &[kept]).await);
    assert_eq!(proxy.status_of("earlier.test").await, 404);
    assert_eq!(proxy.problems().await, [""; 0]);

    fleet.put_service(CLUSTER, "web", &[("host-header", HOST), DRAIN]);
    let fresh = fleet.start(ECS).await;
    fresh.wait_for_problem(&["service web: berthgate.drain belongs on a task"]).await;
    assert!(fresh.serves(HOST, &[kept]).await);
}

#[tokio::test]
#[ignore = "needs moto"]
async fn a_task_event_which_has_no_tags_does_not_undo_a_drain() {
    let bus = Bus::new().await;
    let (kept, drained) = (bus.cloud.task("web").await, bus.cloud.task("web").await);
    let proxy = bus.replica().await;
    let event = bus.cloud.task_event(&drained.id);

    bus.cloud.tag_task(&drained.id, &[DRAIN]);
    bus.publish(&event).await;
    proxy.wait_for_pool(WEB, &[&kept]).await;
    let new = bus.cloud.task("web").await;
    bus.publish(&event).await;
    proxy.wait_for_pool(WEB, &[&kept, &new]).await;

    bus.cloud.tag_task(&drained.id, &[]);
    bus.publish(&event).await;
    proxy.wait_for_pool(WEB, &[&kept, &new, &drained]).await;
}
