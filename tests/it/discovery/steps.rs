//! `rollout.steps` and `rollout.test_header`, from the configuration to the backends.

use berthgate::demo::aws::Strategy;

use super::cloud::{CLUSTER, ECS};
use super::fleet::{Fleet, HOST, WEB, reaching, requests_to};
use crate::support::{Mode, command, eventually, finish, one_route, vacant_address};

#[tokio::test]
async fn two_replicas_give_the_new_revision_the_share_of_its_step() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    fleet.put_service(CLUSTER, "web", &[("host-header", HOST), ("berthgate.rollout.steps", "10 90")]);
    let new = fleet.deploy().await;
    for proxy in [fleet.start(ECS).await, fleet.start(ECS).await] {
        let reached = reaching(&proxy, &new, 400).await;
        assert!((10..=80).contains(&reached), "{reached} of 400");
    }
}

#[tokio::test]
async fn at_a_step_of_zero_only_tests_reach_the_new_revision_and_their_failures_do_not_count() {
    let fleet = Fleet::new(Strategy::Rolling).await;
    let proxy = fleet.start(&format!("{ECS}\ndefaults: {{rollout: {{steps: [0], test_header: X-Next}}}}")).await;
    let new = fleet.deploy().await;
    eventually("the new tasks are known", async || proxy.backends(WEB).await.len() == 4).await;
    assert_eq!(reaching(&proxy, &new, 40).await, 0);
    for (mode, status) in [(Mode::Hangup, 502), (Mode::Answer(500), 500), (Mode::Answer(200), 200)] {
        new.iter().for_each(|task| task.backend.set(mode));
        for _ in 0..20 {
            assert_eq!(proxy.send("POST /", &["Host: web.test", "x-next: 1"], b"").await.status(), status);
        }
    }
    assert_eq!((requests_to(&new), requests_to(&fleet.old)), (60, 40));
    assert_eq!(proxy.metrics().await.sum("berthgate_ejections_total", &[]), 0.0);
}

#[tokio::test]
async fn faulty_settings_are_refused_with_their_cause() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("berthgate.yaml");
    for (options, cause) in [
        ("rollout: {steps: [50, 25]}", "rising percentages"),
        ("rollout: {steps: [101]}", "rising percentages"),
        ("rollout: {steps: [5], step_time: 999ms}", "the shortest time is 1s"),
        ("rollout: true", "at least one of"),
        ("rollout: {rollback: true}, outliers: false", "this needs `outliers`"),
        ("retry_on: [429]", "from 500 to 599"),
        ("queue: {length: 10001}", "the limit is 10000"),
        ("queue: {wait: 301s}", "the limit is 5m"),
    ] {
        std::fs::write(&file, one_route(&[vacant_address()], options, "")).unwrap();
        let checked = finish(command(&["check", "-c"]).arg(&file), b"").await;
        assert!(!checked.success && checked.stderr.contains(cause), "{options}: {checked:?}");
    }
}
