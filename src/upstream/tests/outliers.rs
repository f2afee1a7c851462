use super::simulation::*;
use super::*;
use crate::config::{Balance, HashBy};

const SLOW: Reply = Reply::Status(200, Duration::from_secs(1));

fn only_first(reply: Reply) -> impl Fn(&Call) -> Reply {
    move |call| if call.port == 1 { reply } else { OK }
}

#[test]
fn one_bad_task_of_four_fails_under_half_a_percent_of_a_minute() {
    for seed in 0..2 {
        for (reply, reason) in [
            (FAST_500, Reason::Errors),
            (Reply::GrpcError, Reason::Errors),
            (Reply::Broken, Reason::Errors),
            (Reply::Hangup, Reason::Failures),
        ] {
            let mut simulation = Simulation::of(4, 160, seed);
            let totals = simulation.run(60, only_first(reply));
            assert!(totals.failed_share() < 0.005, "{totals:?}");
            assert_eq!(simulation.ejected(), [(1, reason)]);
        }
        // Under 1% of slow requests leave the 99th percentile as it was.
        for (reply, most) in [(Reply::Hang, 0.005), (SLOW, 0.01)] {
            let mut simulation = Simulation::of(4, 160, seed);
            let totals = simulation.run(60, only_first(reply));
            assert!(totals.share([1]) < most, "{totals:?}");
            assert!(matches!(simulation.ejected()[..], [(1, Reason::Latency | Reason::Errors)]));
        }
    }
}

#[test]
fn a_task_that_turns_bad_is_found_within_seconds_at_any_rate() {
    for (backends, per_second, reply, within) in [
        (2, 5, FAST_500, 12.0),
        (4, 5, FAST_500, 15.0),
        (4, 5, Reply::Hang, 30.0),
        (4, 5000, FAST_500, 1.0),
        (4, 5000, Reply::Hang, 4.0),
        (4, 5000, SLOW, 4.0),
        (100, 2000, FAST_500, 2.0),
    ] {
        let mut simulation = Simulation::of(backends, per_second, 1);
        simulation.run(3, |_| OK);
        let totals = simulation.run(within as u64, only_first(reply));
        let ejected: Vec<_> = simulation.ejected().into_iter().map(|(port, _)| port).collect();
        assert_eq!(ejected, [1], "{backends} backends at {per_second} a second: {totals:?}");
    }
}

#[test]
fn a_task_that_fails_a_fifth_or_one_path_is_found_and_kept_out() {
    let sometimes = |call: &Call| flaky(if call.port == 1 { 0.2 } else { 0.01 });
    let one_path = |call: &Call| if call.port == 1 && call.path < 2 { FAST_500 } else { OK };
    for backend in [&sometimes as &dyn Fn(&Call) -> Reply, &one_path] {
        let mut simulation = Simulation::of(4, 160, 2);
        let totals = simulation.run(90, backend);
        assert!(totals.first_ejection.is_some_and(|time| time < 15.0) && totals.share([1]) < 0.05, "{totals:?}");
    }
}

#[test]
fn one_client_asking_for_one_path_is_enough_to_find_a_bad_task() {
    let mut simulation = Simulation::of(4, 160, 3);
    simulation.clients = 1;
    simulation.paths = 1;
    simulation.run(2, only_first(FAST_500));
    assert_eq!(simulation.ejected(), [(1, Reason::Errors)]);
}

#[test]
fn a_task_that_recovers_earns_its_share_back() {
    for reply in [FAST_500, SLOW, Reply::Hang] {
        let mut simulation = Simulation::of(4, 160, 4);
        simulation.run(10, only_first(reply));
        assert_eq!(simulation.ejected().len(), 1);
        simulation.run(20, |_| OK);
        assert!(simulation.run(5, |_| OK).share([1]) > 0.2);
        assert_eq!(simulation.ejections(), 1);
    }
}

#[test]
fn a_task_that_fails_half_is_found_however_few_clients_there_are() {
    for clients in 1..=4 {
        let mut simulation = Simulation::of(4, 40, 3);
        simulation.clients = clients;
        simulation.run(15, |call| flaky(if call.port == 1 { 0.5 } else { 0.0 }));
        assert_eq!(simulation.ejected(), [(1, Reason::Errors)], "{clients} clients");
    }
}

#[test]
fn one_error_does_not_starve_a_backend_whose_turn_never_comes() {
    let mut simulation = Simulation::of(3, 10, 3);
    let _streams: Vec<_> = (0..5).map(|_| simulation.pool.lease(0).unwrap()).collect();
    simulation.pool.backends[1].set_last_attempt(crate::upstream::backend::LastAttempt::Failed);
    assert!(simulation.run(30, |_| OK).share([2]) > 0.25);
}

#[test]
fn a_task_that_has_recovered_takes_over_from_a_peer_that_has_turned_bad() {
    let mut simulation = Simulation::of(2, 40, 3);
    simulation.run(3, only_first(FAST_500));
    assert_eq!(simulation.ejected(), [(1, Reason::Errors)]);
    simulation.run(10, |call| if call.port == 2 { FAST_500 } else { OK });
    assert_eq!(simulation.ejected(), [(2, Reason::Errors)]);
}

#[test]
fn a_task_that_needs_requests_to_warm_up_gets_them_as_trials() {
    let served = std::cell::Cell::new(0);
    let mut simulation = Simulation::of(4, 40, 3);
    simulation.run(60, |call| {
        served.set(served.get() + u32::from(call.port == 1));
        if call.port == 1 && served.get() <= 40 { Reply::Status(200, millis(400)) } else { OK }
    });
    assert_eq!((simulation.ejections(), simulation.ejected()), (1, vec![]));
}

#[test]
fn a_fast_failure_draws_no_more_than_its_share() {
    let spec = Upstream { outliers: Some(false), ..Upstream::default() };
    let mut simulation = Simulation::new(pool_of(&spec, (1..=4).map(endpoint), None), 380, 5);
    let totals = simulation.run(10, only_first(FAST_500));
    assert!((0.1..0.3).contains(&totals.share([1])), "{totals:?}");
    assert_eq!(simulation.ejections(), 0);
}

#[test]
fn a_bad_zone_goes_as_a_whole() {
    let zoned = |port: u16| Endpoint { zone: Some(format!("zone-{}", port % 3)), ..endpoint(port) };
    for reply in [FAST_500, SLOW] {
        let mut simulation = Simulation::new(pool_of(&Upstream::default(), (1..=30).map(zoned), None), 100, 6);
        simulation.run(5, |call| if call.port % 3 == 0 { reply } else { OK });
        assert_eq!(simulation.ejected(), (1..=10).map(|tenth| (3 * tenth, Reason::Zone)).collect::<Vec<_>>());
    }
    let mut simulation = Simulation::new(pool_of(&Upstream::default(), (1..=9).map(zoned), None), 160, 6);
    simulation.run(10, only_first(FAST_500));
    assert_eq!((simulation.ejected(), simulation.ejections()), (vec![(1, Reason::Errors)], 1));
}

#[test]
fn enough_backends_stay_in_service() {
    let spec = Upstream { balance: Balance::RoundRobin, ..Upstream::default() };
    let zoned = |port: u16| Endpoint { zone: Some(if port > 1 { "b" } else { "c" }.to_owned()), ..endpoint(port) };
    let mut simulation = Simulation::new(pool_of(&spec, (1..=6).map(zoned), None), 160, 7);
    simulation.run(20, |call| if call.port > 1 { FAST_500 } else { OK });
    assert_eq!(simulation.ejected().len(), 4);

    let mut simulation = Simulation::of(4, 160, 7);
    simulation.run(20, |call| if call.port <= 2 { SLOW } else { OK });
    assert_eq!(simulation.ejected().len(), 2);
    simulation.pool = pool_of(&Upstream::default(), (1..=3).map(endpoint), Some(&simulation.pool));
    simulation.run(3, |call| if call.port <= 2 { SLOW } else { OK });
    assert_eq!(simulation.ejected().len(), 1, "after scaling in");
}

#[test]
fn nobody_is_ejected_when_all_fail_alike() {
    for reply in [FAST_500, Reply::Hangup, Reply::Broken, Reply::Hang, SLOW] {
        for (per_second, seed) in [(160, 8)].into_iter().chain((0..20).map(|seed| (5, seed))) {
            let mut simulation = Simulation::of(4, per_second, seed);
            simulation.run(30, |call| if (5.0..20.0).contains(&call.time) { reply } else { OK });
            assert_eq!(simulation.ejections(), 0, "{reply:?} at {per_second} a second, seed {seed}");
        }
    }
    let mut simulation = Simulation::of(4, 160, 8);
    simulation.run(60, |_| flaky(0.5));
    assert_eq!(simulation.ejections(), 0);
}

#[test]
fn nobody_is_ejected_for_one_client_or_one_path() {
    let hashed = |hash_by| Upstream { balance: Balance::Hash, hash_by, ..Upstream::default() };
    for spec in [Upstream::default(), hashed(HashBy::ClientIp), hashed(HashBy::Path)] {
        for reply in [FAST_500, SLOW] {
            for is_culprit in [|call: &Call| call.client == 0, |call: &Call| call.path == 0] {
                let mut simulation = Simulation::new(pool_of(&spec, (1..=4).map(endpoint), None), 100, 9);
                simulation.clients = 6;
                simulation.paths = 6;
                let totals = simulation.run(20, |call| if is_culprit(call) { reply } else { OK });
                assert_eq!(simulation.ejections(), 0, "{:?}: {totals:?}", spec.hash_by);
            }
        }
    }
}

#[test]
fn errors_in_step_with_the_turns_eject_nobody() {
    let spec = Upstream { balance: Balance::RoundRobin, ..Upstream::default() };
    let mut simulation = Simulation::new(pool_of(&spec, (1..=4).map(endpoint), None), 100, 10);
    simulation.run(30, |call| if call.number % 4 == 0 { FAST_500 } else { OK });
    assert_eq!(simulation.ejections(), 0);
}

#[test]
fn a_task_that_is_busy_pausing_or_warming_up_is_not_ejected() {
    // One hot key sends a backend most of the load.
    let spec = Upstream { balance: Balance::Hash, ..Upstream::default() };
    let mut simulation = Simulation::new(pool_of(&spec, (1..=4).map(endpoint), None), 160, 11);
    simulation.clients = 2;
    let hot = *simulation.run(1, |_| OK).by_port.keys().next().unwrap();
    simulation.run(20, |call| if call.port == hot { SLOW } else { OK });
    assert_eq!(simulation.ejections(), 0);

    let mut simulation = Simulation::of(4, 500, 11);
    simulation.run(30, |call| match call.time % 10.0 {
        paused if call.port == 1 && paused < 1.0 => Reply::Status(200, Duration::from_secs_f64(1.05 - paused)),
        _ => OK,
    });
    assert_eq!(simulation.ejections(), 0);

    let spec = Upstream { slow_start: Some(Span::secs(20)), ..Upstream::default() };
    let mut simulation = Simulation::new(pool_of(&spec, (1..=4).map(endpoint), None), 160, 11);
    assert!(simulation.run(30, only_first(SLOW)).first_ejection.is_some_and(|time| time > 15.0));
}

/// 1% of errors, and a Pareto tail in which one request in a hundred takes over 20 times the median.
fn healthy(_: &Call) -> Reply {
    let latency = Duration::from_secs_f64(0.02 / (1.0 - fastrand::f64()).powf(0.8));
    Reply::Status(if fastrand::f64() < 0.01 { 500 } else { 200 }, latency)
}

#[test]
fn ten_hours_of_a_healthy_fleet_eject_nothing() {
    let mut simulation = Simulation::of(4, 10, 12);
    let totals = simulation.run(10 * 3600, healthy);
    assert!(totals.failed > 3000);
    assert_eq!(simulation.ejections(), 0);
}

#[test]
fn nor_does_heavy_traffic_to_a_healthy_fleet() {
    for (backends, per_second, seconds) in [(2, 160, 300), (4, 5000, 60), (50, 1000, 120)] {
        let mut simulation = Simulation::of(backends, per_second, 13);
        simulation.run(seconds, healthy);
        assert_eq!(simulation.ejections(), 0, "{backends} backends");
    }
}
