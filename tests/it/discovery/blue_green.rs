//! Which revision gets the traffic in blue/green deployments, task sets and rollbacks.

use berthgate::demo::aws::{Fault, Stage, Strategy};

use super::cloud::{CLOUD_MAP, CLUSTER, Cloud, ECS, Running, patiently};
use super::fleet::{Fleet, HOST, WEB, reaching, requests_to};
use crate::support::{Load, Proxy, eventually};

const DESCRIBE: &str = "ecs:DescribeServiceDeployments";

async fn wait_until_only(proxy: &Proxy, tasks: &[Running]) {
    eventually("only these tasks get requests", async || reaching(proxy, tasks, 30).await == 30).await;
}

#[tokio::test]
async fn green_gets_nothing_before_the_shift_and_everything_after_it() {
    for source in [ECS, CLOUD_MAP] {
        let fleet = Fleet::new(Strategy::BlueGreen).await;
        let proxy = fleet.start(source).await;
        let load = Load::gets(proxy.address, HOST);
        let green = fleet.deploy().await;
        for stage in [Stage::PostScaleUp, Stage::TestTrafficShift, Stage::PostTestTrafficShift] {
            fleet.set_stage(CLUSTER, "web", stage, None);
            fleet.rounds(CLUSTER, 2).await;
            load.advance(30).await;
            assert_eq!(requests_to(&green), 0, "{source} {stage:?}");
        }

        fleet.set_stage(CLUSTER, "web", Stage::BakeTime, None);
        wait_until_only(&proxy, &green).await;
        fleet.roll_back(CLUSTER, "web");
        wait_until_only(&proxy, &fleet.old).await;
        load.assert_none_failed().await;
        assert_eq!(proxy.problems().await, [""; 0]);
    }
}

#[tokio::test]
async fn weights_go_before_the_stage() {
    let fleet = Fleet::new(Strategy::BlueGreen).await;
    let green = fleet.deploy().await;
    fleet.set_stage(CLUSTER, "web", Stage::ProductionTrafficShift, Some(20.0));
    let proxy = fleet.start(ECS).await;

    let reached = reaching(&proxy, &green, 500).await;
    assert!((50..=150).contains(&reached), "{reached} of 500");
}

#[tokio::test]
async fn green_gets_nothing_while_the_service_cannot_be_described() {
    for source in [ECS, CLOUD_MAP] {
        let fleet = Fleet::new(Strategy::Rolling).await;
        let proxy = fleet.start(source).await;
        let load = Load::gets(proxy.address, HOST);
        fleet.fail("ecs:DescribeServices", Fault::Error);
        proxy.wait_for_problem(&["ecs:DescribeServices"]).await;
        fleet.set_strategy(CLUSTER, "web", Strategy::BlueGreen);
        let definition = fleet.revise();
        fleet.start_deployment(CLUSTER, "web", &definition, 2);
        // On ECS a task is listed long before it is registered.
        let green = [fleet.task_with("web", |task| task.definition = definition).await];
        fleet.rounds(CLUSTER, 2).await;
        fleet.enrol("web", &green[0]);
        fleet.rounds(CLUSTER, 3).await;
        load.advance(30).await;

        fleet.heal();
        eventually("green is a backend", async || proxy.backends(WEB).await.len() == 3).await;
        load.assert_none_failed().await;
        assert_eq!(requests_to(&green), 0, "{source}");
    }
}

#[tokio::test]
async fn a_rolling_deployment_that_cannot_be_described_still_replaces_the_tasks() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let proxy = fleet.start(ECS).await;
    fleet.fail("ecs:DescribeServices", Fault::AccessDenied);
    let new = fleet.deploy().await;

    fleet.stop_task(&fleet.old[0].id);
    proxy.wait_for_pool(WEB, &[&fleet.old[1], &new[0], &new[1]]).await;
}

#[tokio::test]
async fn a_green_instance_that_ecs_has_not_listed_yet_gets_nothing() {
    let fleet = Fleet::new(Strategy::BlueGreen).await;
    let proxy = fleet.start(CLOUD_MAP).await;
    fleet.fail("ecs:", Fault::Error);
    proxy.wait_for_problem(&["ecs:"]).await;
    let green = fleet.deploy().await;

    fleet.rounds("web", 3).await;
    assert_eq!(reaching(&proxy, &green, 30).await, 0);
}

#[tokio::test]
async fn a_green_revision_that_was_overtaken_gets_nothing() {
    let fleet = Fleet::new(Strategy::BlueGreen).await;
    let _overtaken = fleet.deploy().await;
    let _green = fleet.deploy().await;
    let proxy = fleet.start(ECS).await;

    assert_eq!(reaching(&proxy, &fleet.old, 40).await, 40);
}

#[tokio::test]
async fn traffic_stays_where_it_is_while_the_stage_cannot_be_read() {
    for fault in [Fault::AccessDenied, Fault::Error, Fault::Throttle, Fault::NoMembers] {
        let fleet = Fleet::new(Strategy::BlueGreen).await;
        let green = fleet.deploy().await;
        fleet.set_stage(CLUSTER, "web", Stage::BakeTime, None);
        let proxy = fleet.start(ECS).await;

        fleet.fail(DESCRIBE, fault);
        proxy.wait_for_problem(&["ecs:prod", DESCRIBE]).await;
        fleet.rounds(CLUSTER, 2).await;
        assert_eq!(reaching(&proxy, &green, 30).await, 30, "{fault:?}");

        fleet.heal();
        eventually("the problem is gone", async || proxy.problems().await.is_empty()).await;
    }
}

#[tokio::test]
async fn without_the_permission_blue_serves_until_it_stops_and_the_cluster_counts_as_answered() {
    let mut fleet = Fleet::new(Strategy::BlueGreen).await;
    let green = fleet.deploy().await;
    fleet.set_stage(CLUSTER, "web", Stage::BakeTime, None);
    fleet.fail(DESCRIBE, Fault::AccessDenied);
    let proxy = fleet.start(ECS).await;

    proxy.wait_for_problem(&["allow ecs:DescribeServiceDeployments"]).await;
    assert_eq!(reaching(&proxy, &green, 30).await, 0);
    fleet.rounds(CLUSTER, 16).await;
    assert!(2 * fleet.calls(DESCRIBE) < fleet.polls(CLUSTER), "the denied call is not paced");
    let age = async || proxy.metrics().await.sum("berthgate_discovery_age_seconds", &[]);
    eventually("the cluster has just answered", async || age().await < 1.0).await;

    // Blue's ports close before discovery can know.
    for task in &mut fleet.old {
        task.backend.stop().await;
    }
    assert_eq!(reaching(&proxy, &green, 30).await, 30);
}

#[tokio::test]
async fn only_the_primary_task_set_gets_traffic() {
    for source in [ECS, CLOUD_MAP] {
        let fleet = Fleet::new(Strategy::Rolling).await;
        fleet.old.iter().for_each(|task| fleet.stop_task(&task.id));
        let mut sets = Vec::new();
        for _ in 0..3 {
            let definition = fleet.revise();
            sets.push((fleet.add_task_set(CLUSTER, "web", &definition), [fleet.run(&definition).await]));
        }
        let proxy = fleet.start(source).await;
        // With no PRIMARY set, all serve.
        proxy.wait_to_serve(HOST, &[&sets[0].1[0], &sets[1].1[0], &sets[2].1[0]]).await;

        for (id, tasks) in &sets {
            fleet.set_primary_task_set(CLUSTER, "web", id);
            wait_until_only(&proxy, tasks).await;
        }
        assert_eq!(fleet.calls(DESCRIBE), 0);
    }
}

#[tokio::test]
async fn a_revision_that_ecs_rolls_back_gets_nothing_though_it_runs() {
    let fleet = Fleet::new(Strategy::CircuitBreaker).await;
    let proxy = fleet.start(ECS).await;
    let new = fleet.deploy().await;
    eventually("the new revision serves", async || reaching(&proxy, &new, 8).await > 0).await;

    fleet.roll_back(CLUSTER, "web");
    wait_until_only(&proxy, &fleet.old).await;
    assert_eq!(fleet.calls(DESCRIBE), 0);
}

#[tokio::test]
async fn a_replica_that_starts_from_state_knows_which_revision_serves() {
    let (fleet, state) = (Fleet::new(Strategy::BlueGreen).await, tempfile::tempdir().unwrap());
    let green = fleet.deploy().await;
    fleet.set_stage(CLUSTER, "web", Stage::BakeTime, None);
    let yaml = format!("{ECS}state: {}\n", state.path().display());
    let first = fleet.start(&yaml).await;
    patiently("it is saved", async || state.path().join("inventory.json").exists()).await;
    drop(first);

    fleet.fail("", Fault::Error);
    assert_eq!(reaching(&fleet.start(&yaml).await, &green, 30).await, 30);
}

#[tokio::test]
async fn stages_are_asked_for_20_at_a_time_and_only_for_routed_services_that_are_being_deployed() {
    let cloud = Cloud::new().await;
    let names: Vec<_> = (0..22).map(|n| format!("service-{n}")).collect();
    for name in &names {
        cloud.service(name);
        cloud.begin_blue_green(name);
    }
    cloud.put_service(CLUSTER, &names[21], &[]);
    let proxy = cloud.start(ECS).await;
    cloud.rounds(CLUSTER, 1).await;
    assert!(cloud.calls(DESCRIBE) >= 2);
    assert_eq!(proxy.problems().await, [""; 0]);

    names[..21].iter().for_each(|name| cloud.finish_deployment(CLUSTER, name));
    cloud.rounds(CLUSTER, 2).await;
    let (stages, services, polls) = (cloud.calls(DESCRIBE), cloud.calls("ecs:DescribeServices"), cloud.polls(CLUSTER));
    cloud.rounds(CLUSTER, 4).await;
    assert_eq!(cloud.calls(DESCRIBE), stages);
    assert!(cloud.calls("ecs:DescribeServices") - services <= cloud.polls(CLUSTER) - polls + 1);
}
