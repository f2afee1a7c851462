use super::*;
use crate::config::{Balance, Sticky};
use crate::http::Cause;

#[test]
fn idle_backends_take_turns_and_a_busy_one_is_passed_over() {
    let (pool, now) = (pool_of(&Upstream::default(), (1..=250).map(endpoint), None), Instant::now());
    let busy = take(&pool, Affinity::default(), now);
    let seen: std::collections::BTreeSet<_> = (0..249).map(|_| port(&pool, now)).collect();
    assert_eq!(seen.len(), 249);
    assert!((0..500).all(|_| port(&pool, now) != busy.backend.address.port()));
}

fn attempt(pool: &Pool, now: Instant) -> Lease {
    let mut lease = take(pool, Affinity::default(), now);
    pool.begin(&mut lease, RequestKeys::default, now);
    lease
}

fn fail(pool: &Pool, lease: Lease, failure: Failure, now: Instant) {
    let outcome = Outcome { backend: lease.backend.address, head: None, is_grpc_error: false, failure: Some(failure) };
    pool.ended(&lease, &outcome, || now);
}

#[test]
fn an_ejection_doubles_and_ends_with_one_trial() {
    let pool = pool_of(&Upstream::default(), [endpoint(1)], None);
    let start = Instant::now();
    let is_due = |time| pool.has_usable_backend(|_| false, start + millis(time));
    let failure = Failure::new(Cause::Terminated, Delivery::Unknown);
    let states = [(); 3].map(|()| {
        fail(&pool, attempt(&pool, start), failure, start);
        pool.state(0, start)
    });
    assert_eq!(states, [State::Healthy, State::Healthy, State::Ejected]);
    assert_eq!([is_due(900), is_due(1100)], [false, true]);
    fail(&pool, attempt(&pool, start + millis(1100)), failure, start + millis(1100));
    assert_eq!([is_due(3000), is_due(3200)], [false, true]);
    let now = start + millis(3200);
    assert_eq!(pool.state(0, now), State::Ejected, "it has not answered yet");
    let trial = attempt(&pool, now);
    assert!(!is_due(3200), "one trial at a time");
    pool.answered(&trial, 200, now);
    assert_eq!((pool.state(0, now), pool.ejections(Reason::Failures)), (State::Healthy, 1));
}

#[test]
fn an_open_stream_does_not_keep_a_backend_from_its_trial() {
    let pool = pool_of(&Upstream::default(), [endpoint(1), endpoint(2)], None);
    let now = Instant::now();
    let _stream = pool.lease(0).unwrap();
    fail(&pool, pool.lease(0).unwrap(), Failure::new(Cause::Refused, Delivery::NotConnected), now);
    assert!((0..10).all(|_| port(&pool, now) == 2));
    let later = now + millis(1100);
    for _ in 0..2 {
        pool.answered(&attempt(&pool, later), 200, later);
    }
    assert_eq!(pool.state(0, later), State::Healthy);
}

/// Whatever the order of a failure and a response, a further response leaves it healthy.
#[test]
fn a_race_between_a_failure_and_a_response_leaves_no_lasting_ejection() {
    let pool = pool_of(&Upstream::default(), [endpoint(1)], None);
    let now = Instant::now();
    for _ in 0..200 {
        std::thread::scope(|threads| {
            threads
                .spawn(|| fail(&pool, attempt(&pool, now), Failure::new(Cause::Refused, Delivery::NotConnected), now));
            pool.answered(&attempt(&pool, now), 200, now);
        });
        pool.answered(&attempt(&pool, now), 200, now);
        assert_eq!(pool.state(0, now), State::Healthy);
    }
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
        let [before, after] = [&five, &four]
            .map(|pool| take(pool, Affinity { hash_key: Some(&key), ..Affinity::default() }, now).backend.address);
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
