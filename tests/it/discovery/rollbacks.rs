//! A bad revision is reported, and rolled back where `rollout.rollback` asks.

use berthgate::demo::aws::{DeploymentState, Fault, Instance, Stage, Strategy};

use super::cloud::{CLOUD_MAP, CLUSTER, ECS, NAMESPACE, PORT, Running, patiently};
use super::fleet::{Fleet, HOST, WEB, reaching};
use super::iam::{assert_policy_is_exact, policy};
use crate::support::{Backend, Load, Mode, Proxy, eventually, own_ip, pause};

const STOP: &str = "ecs:StopServiceDeployment";
/// Longer than a revision takes to fail the trials that confirm its hold.
const PAST_CONFIRMATION_MS: u64 = 22_000;
const ASKS: [(&str, &str); 2] = [("host-header", HOST), ("berthgate.rollout.rollback", "true")];

fn named(source: &str) -> String {
    format!(
        "discovery: {{interval: 200ms}}\nroutes: [{{upstream: web}}]\n\
         upstreams: {{web: {{{source}, rollout: {{rollback: true}}}}}}\n"
    )
}

async fn deploy_bad(fleet: &Fleet) -> [Running; 2] {
    let bad = fleet.deploy().await;
    bad.iter().for_each(|task| task.backend.set(Mode::Answer(500)));
    bad
}

async fn wait_for_problem(proxy: &Proxy, words: &[&str]) {
    patiently(&format!("a problem mentions {words:?}"), async || proxy.has_problem(words).await).await;
}

async fn wait_for_rollback(fleet: &Fleet) {
    patiently("it is rolled back", async || fleet.latest().state == DeploymentState::RollingBack).await;
}

#[tokio::test]
async fn with_no_option_a_bad_revision_is_reported_and_ecs_is_left_alone() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let proxy = fleet.start(ECS).await;
    let bad = deploy_bad(&fleet).await;
    let load = Load::gets(proxy.address, HOST);

    wait_for_problem(&proxy, &[WEB, "web:2 is held back", "% of its requests", "set `rollout.rollback`"]).await;
    pause(PAST_CONFIRMATION_MS).await;
    load.advance(20).await;
    assert_eq!(proxy.diagnostics().matches("web:2 is held back").count(), 1);

    fleet.roll_back(CLUSTER, "web");
    wait_for_problem(&proxy, &[WEB, "ECS is rolling the deployment back"]).await;
    bad.iter().for_each(|task| fleet.stop_task(&task.id));
    fleet.finish_deployment(CLUSTER, "web");
    eventually("the problem is gone", async || proxy.problems().await.is_empty()).await;
    assert_eq!(fleet.calls(STOP) + fleet.calls("ecs:DescribeServiceDeployments"), 0);
}

#[tokio::test]
async fn two_replicas_roll_a_bad_revision_back_and_leave_the_next_one_alone() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &ASKS);
    let replicas = [fleet.start(ECS).await, fleet.start(CLOUD_MAP).await];
    let bad = deploy_bad(&fleet).await;
    let loads = replicas.each_ref().map(|proxy| Load::gets(proxy.address, HOST));

    wait_for_rollback(&fleet).await;
    fleet.rounds(CLUSTER, 20).await;
    for proxy in &replicas {
        assert_eq!(reaching(proxy, &bad, 50).await, 0);
    }
    let calls = fleet.calls(STOP);
    assert!(calls <= 2, "{calls} calls");

    bad.iter().for_each(|task| fleet.stop_task(&task.id));
    fleet.finish_deployment(CLUSTER, "web");
    let good = fleet.deploy().await;
    for task in &good {
        task.backend.wait_for_requests(200).await;
    }
    drop(loads);
    assert_eq!((fleet.latest().state, fleet.calls(STOP)), (DeploymentState::InProgress, calls));
}

#[tokio::test]
async fn an_upstream_in_the_file_rolls_back_with_exactly_the_calls_that_its_policy_allows() {
    for source in ["ecs: {cluster: prod, service: web}", "cloud_map: {namespace: apps, service: web}"] {
        let fleet = Fleet::new(Strategy::BlueGreen).await;
        super::iam::populate_bridged(&fleet, "other");
        let proxy = fleet.start(&named(source)).await;
        let _bad = deploy_bad(&fleet).await;
        fleet.set_stage(CLUSTER, "web", Stage::BakeTime, Some(50.0));
        let _load = Load::gets(proxy.address, HOST);

        wait_for_rollback(&fleet).await;
        assert_policy_is_exact(&proxy, &named(source)).await;
    }
}

#[tokio::test]
async fn the_policy_allows_a_stop_only_on_the_services_for_which_the_file_asks() {
    let resources = async |yaml: &str| {
        let policy = policy(yaml).await;
        let statements = policy["Statement"].as_array().unwrap();
        statements.iter().find(|it| it["Action"][0] == STOP).map(|it| it["Resource"].clone())
    };
    let both = |service: &str| {
        Some(
            [format!("arn:*:ecs:*:*:service-deployment/{service}/*"), format!("arn:*:ecs:*:*:service/{service}")]
                .into(),
        )
    };
    assert_eq!(resources(&named("ecs: {cluster: prod, service: web}")).await, both("prod/web"));
    assert_eq!(resources(&format!("{ECS}defaults: {{rollout: {{rollback: true}}}}")).await, both("prod/*"));
    assert_eq!(resources(&format!("{ECS}defaults: {{rollout: {{test_header: X-Next}}}}")).await, None);
}

#[tokio::test]
async fn a_denied_stop_is_reported_and_tried_again_after_a_pause() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &ASKS);
    fleet.fail(STOP, Fault::AccessDenied);
    fleet.record_calls();
    let proxy = fleet.start(ECS).await;
    let _bad = deploy_bad(&fleet).await;
    let _load = Load::gets(proxy.address, HOST);

    wait_for_problem(&proxy, &[WEB, "web:2 is held back", "allow ecs:StopServiceDeployment"]).await;
    patiently("it is tried again", async || fleet.calls(STOP) >= 2).await;
    fleet.heal();
    wait_for_rollback(&fleet).await;

    let times: Vec<_> =
        fleet.take_calls().into_iter().filter(|call| call.name == STOP).map(|call| call.seconds).collect();
    assert!(times[1] - times[0] >= 2.0, "{times:?}");
}

#[tokio::test]
async fn a_newer_deployment_is_not_stopped_for_the_faults_of_the_last() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &ASKS);
    fleet.fail(STOP, Fault::Error);
    let proxy = fleet.start(ECS).await;
    let _bad = deploy_bad(&fleet).await;
    let _load = Load::gets(proxy.address, HOST);
    wait_for_problem(&proxy, &[STOP]).await;

    // Discovery stands still, so the replica goes on believing in the deployment that it holds.
    fleet.fail("ecs:ListTasks", Fault::Error);
    wait_for_problem(&proxy, &["ecs:ListTasks"]).await;
    fleet.start_deployment(CLUSTER, "web", &fleet.revise(), 2);
    fleet.heal_calls(STOP);
    wait_for_problem(&proxy, &["ECS does not show it as the service's deployment in progress"]).await;
    assert_eq!(fleet.latest().state, DeploymentState::InProgress);
}

#[tokio::test]
async fn a_rollback_is_never_rolled_back_though_its_revision_fails() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &ASKS);
    let _new = fleet.deploy().await;
    fleet.roll_back(CLUSTER, "web");
    fleet.old.iter().for_each(|task| task.backend.set(Mode::Answer(500)));
    let proxy = fleet.start(ECS).await;

    let load = Load::gets(proxy.address, HOST);
    pause(PAST_CONFIRMATION_MS).await;
    load.advance(20).await;
    assert_eq!(fleet.calls(STOP), 0);
}

#[tokio::test]
async fn another_cloud_map_service_cannot_roll_back_the_service_whose_tasks_it_lists() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &[]);
    fleet.remove_registry(NAMESPACE, "web");
    fleet.put_registry(NAMESPACE, "web", &ASKS);
    let proxy = fleet.start(CLOUD_MAP).await;
    fleet.old.iter().for_each(|task| fleet.enrol("web", task));
    let _bad = deploy_bad(&fleet).await;
    let _load = Load::gets(proxy.address, HOST);

    wait_for_problem(&proxy, &["ECS does not register prod/web in the Cloud Map service"]).await;
    assert_eq!(fleet.calls(STOP), 0);
}

#[tokio::test]
async fn instances_that_pose_as_a_good_revisions_tasks_do_not_roll_it_back() {
    for is_at_its_address in [false, true] {
        let fleet = Fleet::new(Strategy::Rolling).await;
        fleet.put_service(CLUSTER, "web", &ASKS);
        let mut others = Vec::new();
        for task in fleet.deploy().await {
            let ip = if is_at_its_address { task.backend.address.ip() } else { own_ip().into() };
            let port = if is_at_its_address { PORT + 1 } else { PORT };
            let failing = Backend::echo_at((ip, port)).await;
            failing.set(Mode::Answer(500));
            let instance = Instance::new(&task.id, ip, Some(port));
            fleet.register(
                NAMESPACE,
                "web",
                instance.with("ECS_CLUSTER_NAME", CLUSTER).with("ECS_SERVICE_NAME", "web"),
            );
            others.push(failing);
        }
        let proxy = fleet.start(CLOUD_MAP).await;
        let load = Load::gets(proxy.address, HOST);

        wait_for_problem(&proxy, &["is held back", "berthgate cannot: Cloud Map lists"]).await;
        pause(PAST_CONFIRMATION_MS).await;
        load.advance(20).await;
        assert_eq!(fleet.calls(STOP), 0);
    }
}

#[tokio::test]
async fn rollout_without_an_ecs_service_is_a_problem_unless_it_is_the_default() {
    let backend = Backend::echo().await;
    let file = |own: &str| {
        let upstream = format!("{{servers: ['{}'], {own}}}", backend.address);
        format!(
            "defaults: {{rollout: {{test_header: X-Next}}}}\nupstreams: {{app: {upstream}}}\nroutes: [{{upstream: app}}]\n"
        )
    };
    let proxy = Proxy::start(&file("rollout: {rollback: true}")).await;
    assert!(proxy.has_problem(&["app: `rollout` needs exactly one ECS service"]).await);

    proxy.reload(&file("")).await;
    assert_eq!(proxy.problems().await, [""; 0]);
}
