use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::*;
use crate::config::{Balance, Span, Sticky, Upstream};

fn endpoint(port: u16) -> Endpoint {
    let address = SocketAddr::from(([192, 0, 2, 1], port));
    Endpoint { address, name: None, task: Some(format!("task-{port}")), zone: None, revision: None, healthy: true }
}

fn pool_of(spec: &Upstream, endpoints: impl IntoIterator<Item = Endpoint>, previous: Option<&Pool>) -> Pool {
    let context =
        Context { zone: Some("a".into()), sticky_key: ring::hmac::Key::new(ring::hmac::HMAC_SHA256, b"secret") };
    let endpoints = EndpointSet { endpoints: endpoints.into_iter().collect(), ..EndpointSet::default() };
    let pool = Pool::new("web", spec, endpoints, previous, &context);
    pool.activate();
    pool
}

fn take(pool: &Pool, wish: Affinity<'_>, now: Instant) -> Lease {
    match pool.choose(wish, |_| false, now) {
        Choice::Taken(lease) => lease,
        _ => panic!("no backend was chosen"),
    }
}

fn port(pool: &Pool, now: Instant) -> u16 {
    take(pool, Affinity::default(), now).backend.address.port()
}

#[test]
fn idle_backends_take_turns_and_a_busy_one_is_passed_over() {
    let (pool, now) = (pool_of(&Upstream::default(), (1..=250).map(endpoint), None), Instant::now());
    let busy = take(&pool, Affinity::default(), now);
    let seen: std::collections::BTreeSet<_> = (0..249).map(|_| port(&pool, now)).collect();
    assert_eq!(seen.len(), 249);
    assert!((0..500).all(|_| port(&pool, now) != busy.backend.address.port()));
}

#[test]
fn an_ejection_doubles_and_ends_with_one_probe() {
    let (pool, start) = (pool_of(&Upstream::default(), [endpoint(1)], None), Instant::now());
    let (backend, at) = (&pool.backends[0], |millis| start + Duration::from_millis(millis));
    let failure = Failure::new(crate::http::Cause::Terminated, Delivery::Unknown);
    assert_eq!([(); 3].map(|()| backend.failed(&failure, start)), [false, false, true]);
    assert_eq!([backend.state(at(900)), backend.state(at(1100))], [State::Ejected, State::Healthy]);
    backend.failed(&failure, at(1100));
    assert_eq!([backend.state(at(3000)), backend.state(at(3200))], [State::Ejected, State::Healthy]);
    let probe = take(&pool, Affinity::default(), at(3200));
    assert_eq!(backend.state(at(3200)), State::Ejected);
    assert!(probe.backend.answered());
    assert_eq!(backend.state(at(3200)), State::Healthy);
}

#[test]
fn state_outlives_a_table_but_not_the_task_at_an_address() {
    let spec = Upstream::default();
    let old = pool_of(&spec, [endpoint(1), endpoint(2)], None);
    let new = pool_of(&spec, [endpoint(1), Endpoint { task: Some("other".into()), ..endpoint(2) }], Some(&old));
    old.hand_over(Some(&new));
    assert_eq!([0, 1].map(|at| old.backends[at].id == new.backends[at].id), [true, false]);
    assert_eq!([0, 1].map(|at| old.backends[at].is_retired()), [false, true]);
}

#[test]
fn the_own_zone_is_preferred_until_it_is_busy() {
    let zoned = |port, zone: &str| Endpoint { zone: Some(zone.into()), ..endpoint(port) };
    let spec = Upstream { prefer_zone: true, ..Upstream::default() };
    let (pool, now) = (pool_of(&spec, [zoned(1, "b"), zoned(2, "a"), zoned(3, "b")], None), Instant::now());
    assert!((0..10).all(|_| port(&pool, now) == 2));
    let _held: Vec<_> = (0..42).map(|_| take(&pool, Affinity::default(), now)).collect();
    assert_eq!([0, 1, 2].map(|at| pool.backends[at].in_flight()), [10, 22, 10]);
}

#[test]
fn slow_start_ramps_up_a_new_backend() {
    fastrand::seed(1);
    let spec = Upstream { slow_start: Some(Span::secs(100)), ..Upstream::default() };
    let mut pool = pool_of(&spec, [endpoint(1), endpoint(2)], None);
    let now = Instant::now() + Duration::from_secs(1000);
    std::sync::Arc::get_mut(&mut pool.backends[1]).unwrap().born = now;
    let share = |age| (0..1000).filter(|_| port(&pool, now + Duration::from_secs(age)) == 2).count();
    assert!((20..80).contains(&share(0)) && (280..390).contains(&share(50)));
    assert_eq!(share(100), 500);
}

#[test]
fn hashing_moves_only_the_keys_of_a_removed_backend() {
    let (spec, now) = (Upstream { balance: Balance::Hash, ..Upstream::default() }, Instant::now());
    let (five, four) = (pool_of(&spec, (1..=5).map(endpoint), None), pool_of(&spec, (1..=4).map(endpoint), None));
    for key in (0..200u32).map(u32::to_be_bytes) {
        let [before, after] =
            [&five, &four].map(|pool| take(pool, Affinity { hash_key: Some(&key), cookie: None }, now).backend.address);
        assert!(before == after || before.port() == 5);
    }
}

#[test]
fn the_budget_allows_one_replay_for_five_requests() {
    let pool = pool_of(&Upstream::default(), [], None);
    assert_eq!((0..1000).filter(|_| pool.spend()).count(), 100);
    (0..50).for_each(|_| pool.earn());
    assert_eq!((0..1000).filter(|_| pool.spend()).count(), 10);
}

/// Browsers hold this cookie, so it must work in every later release.
#[test]
fn a_sticky_cookie_of_format_1_finds_its_backend() {
    let spec = Upstream { sticky: Some(Sticky::default()), ..Upstream::default() };
    let pool = pool_of(&spec, (1..=3).map(endpoint), None);
    assert_eq!(pool.cookie_name(), Some("berthgate_S15X9usv"));
    assert_eq!(pool.stuck(b"1.HuenVUj4Z5HSqd4iECNk5BGy"), Some(1));
}
