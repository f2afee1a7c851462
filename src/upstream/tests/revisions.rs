use std::ops::RangeInclusive;
use std::time::SystemTime;

use super::simulation::*;
use super::*;
use crate::config::Rollout;
use crate::discovery::{Deployment, Traffic};

const OLD: RangeInclusive<u16> = 1..=4;
const NEW: RangeInclusive<u16> = 11..=14;

/// A service that wants four tasks. Those with ports over 10 are new, and have run for `age` seconds.
fn listed(ports: impl Iterator<Item = u16>, traffic: Traffic, age: u64) -> EndpointSet {
    let deployment = Deployment {
        id: "ecs-svc/2".to_owned(),
        new_tasks: NEW.map(|port| format!("task-{port}")).collect(),
        began: SystemTime::now() - Duration::from_secs(age),
        desired_count: 4,
        traffic,
    };
    EndpointSet { endpoints: ports.map(endpoint).collect(), deployment: Some(deployment), ..EndpointSet::default() }
}

fn deploying(spec: &Upstream, ports: impl Iterator<Item = u16>, traffic: Traffic, seed: u64) -> Simulation {
    Simulation::new(pool_from(spec, listed(ports, traffic, 0), None), 160, seed)
}

fn stepped(steps: &[u32]) -> Upstream {
    let rollout = Rollout { steps: steps.to_vec(), step_time: Span::secs(10), ..Rollout::default() };
    Upstream { rollout: Some(rollout), ..Upstream::default() }
}

fn half_of_new_fail(call: &Call) -> Reply {
    flaky(if NEW.contains(&call.port) { 0.5 } else { 0.0 })
}

fn held(simulation: &Simulation) -> Option<HeldRevision> {
    simulation.pool.held_revision_at(simulation.now)
}

#[track_caller]
fn assert_new_share(simulation: &mut Simulation, expected: f64) {
    let share = simulation.run(10, |_| OK).share(NEW);
    let margin = if expected == 0.0 || expected == 1.0 { 0.002 } else { 0.04 };
    assert!((share - expected).abs() < margin, "{share} in place of {expected}");
}

#[test]
fn a_revision_that_fails_half_is_held_and_confirmed_within_30_s() {
    for seed in 0..20 {
        for (spec, new) in [(Upstream::default(), NEW), (Upstream::default(), 11..=11), (stepped(&[5, 25, 50]), NEW)] {
            let mut simulation = deploying(&spec, OLD.chain(new), Traffic::Rolling, seed);
            let early = simulation.run(8, half_of_new_fail);
            assert_eq!(held(&simulation).map(|it| it.confirmed), Some(false), "{early:?}");
            let late = simulation.run(20, half_of_new_fail);
            assert_eq!(held(&simulation).map(|it| it.confirmed), Some(true), "{late:?}");
            assert!(early.failed + late.failed < 96, "half of 1% of two minutes: {early:?} {late:?}");
            assert!(simulation.ejected().iter().all(|(port, reason)| *port > 10 && *reason == Reason::Revision));
        }
    }
}

#[test]
fn a_revision_that_hangs_up_or_is_slow_is_held_too() {
    for (reply, confirmed_after) in [(Reply::Hangup, 25), (Reply::Status(200, millis(1000)), 130)] {
        let mut simulation = deploying(&Upstream::default(), OLD.chain(11..=11), Traffic::Rolling, 1);
        let totals = simulation.run(confirmed_after, |call| if call.port > 10 { reply } else { OK });
        assert_eq!(held(&simulation).map(|it| it.confirmed), Some(true), "{totals:?}");
    }
}

#[test]
fn a_passing_fault_or_one_bad_task_confirms_nothing() {
    let warming_up = |call: &Call| if call.port > 10 && call.time < 5.0 { FAST_500 } else { flaky(0.01) };
    let one_task = |call: &Call| if call.port == 11 { FAST_500 } else { flaky(0.01) };
    let then_all_fail = |call: &Call| if call.port > 10 || call.time > 2.0 { FAST_500 } else { OK };
    for backend in [&warming_up as &dyn Fn(&Call) -> Reply, &one_task, &then_all_fail] {
        let mut simulation = deploying(&Upstream::default(), OLD.chain(11..=11), Traffic::Rolling, 2);
        simulation.run(2, backend);
        assert!(held(&simulation).is_some());
        let all = listed(OLD.chain(NEW), Traffic::Rolling, 2);
        simulation.pool = pool_from(&Upstream::default(), all, Some(&simulation.pool));
        for _ in 0..60 {
            simulation.run(1, backend);
            assert!(held(&simulation).is_none_or(|it| !it.confirmed));
        }
        simulation.run(35, |_| OK);
        assert_eq!(held(&simulation), None);
    }
}

#[test]
fn a_hold_lasts_while_old_tasks_exist_and_ends_with_its_deployment() {
    let spec = Upstream::default();
    let mut simulation = deploying(&spec, OLD.chain(NEW), Traffic::Rolling, 3);
    simulation.run(10, half_of_new_fail);
    let next = |listed: EndpointSet| pool_from(&spec, listed, Some(&simulation.pool)).held_revision_at(simulation.now);
    assert!(next(listed((1..=1).chain(NEW), Traffic::Rolling, 10)).is_some());
    assert_eq!(next(listed(NEW, Traffic::Rolling, 10)), None);
    let mut another = listed(OLD.chain(NEW), Traffic::Rolling, 0);
    another.deployment.as_mut().unwrap().id = "ecs-svc/3".to_owned();
    assert_eq!(next(another), None);
    simulation.pool = pool_from(&spec, listed(OLD.chain(NEW), Traffic::RollingBack, 10), Some(&simulation.pool));
    assert_eq!(simulation.run(40, half_of_new_fail).share(NEW), 0.0);
}

#[test]
fn open_streams_do_not_keep_a_held_revision_from_its_trials() {
    let mut simulation = deploying(&Upstream::default(), OLD.chain(NEW), Traffic::Rolling, 3);
    simulation.run(5, half_of_new_fail);
    assert!(held(&simulation).is_some());
    let _streams: Vec<_> = (0..80).map(|count| simulation.pool.lease(4 + count % 4).unwrap()).collect();
    simulation.run(15, |_| OK);
    assert_eq!(held(&simulation), None);
}

#[test]
fn steps_are_counted_from_ecs_timestamp() {
    let spec = stepped(&[0, 10, 75]);
    let mut simulation = deploying(&spec, OLD.chain(NEW), Traffic::Rolling, 4);
    for expected in [0.0, 0.1, 0.75, 0.5] {
        assert_new_share(&mut simulation, expected);
    }
    let late_replica = pool_from(&spec, listed(OLD.chain(NEW), Traffic::Rolling, 20), None);
    assert_new_share(&mut Simulation::new(late_replica, 160, 4), 0.75);
}

#[test]
fn the_tasks_of_each_side_share_its_part_evenly() {
    let totals = deploying(&stepped(&[25]), OLD.chain(NEW), Traffic::Rolling, 4).run(9, |_| OK);
    assert!(NEW.into_iter().all(|port| (0.05..0.075).contains(&totals.share([port]))), "{totals:?}");
    assert!(OLD.into_iter().all(|port| (0.16..0.21).contains(&totals.share([port]))), "{totals:?}");
}

#[test]
fn no_side_is_overloaded_to_hold_a_step() {
    for (old, new, step, expected) in [(1..=2, NEW, 5, 0.5), (OLD, 11..=11, 75, 0.25), (1..=1, 11..=11, 5, 0.5)] {
        assert_new_share(&mut deploying(&stepped(&[step]), old.chain(new), Traffic::Rolling, 5), expected);
    }
}

#[test]
fn ecs_weights_are_followed_and_steps_stay_below_them() {
    for (spec, traffic, expected) in [
        (Upstream::default(), Traffic::Share(0.0), 0.0),
        (Upstream::default(), Traffic::Share(0.2), 0.2),
        (Upstream::default(), Traffic::Share(1.0), 1.0),
        (Upstream::default(), Traffic::RollingBack, 0.0),
        (Upstream::default(), Traffic::Standby, 0.0),
        (stepped(&[25]), Traffic::Share(1.0), 0.25),
        (stepped(&[25]), Traffic::Share(0.0), 0.0),
    ] {
        assert_new_share(&mut deploying(&spec, OLD.chain(NEW), traffic, 6), expected);
    }
}

#[test]
fn test_tasks_get_test_requests_and_no_others() {
    let now = Instant::now();
    let both = pool_from(&Upstream::default(), listed(OLD.chain(NEW), Traffic::Share(0.0), 0), None);
    let test = Affinity { is_test: true, ..Affinity::default() };
    assert!((0..20).all(|_| take(&both, test, now).backend.address.port() > 10));
    let only_test_tasks = pool_from(&Upstream::default(), listed(NEW, Traffic::Share(0.0), 0), None);
    assert!(matches!(only_test_tasks.choose(Affinity::default(), |_| false, now), Choice::None));
}
