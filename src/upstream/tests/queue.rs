use super::*;

fn limited(backends: u16, length: u32) -> Pool {
    let queue = crate::config::Queue { length: Some(length), ..Default::default() };
    let spec = Upstream { max_requests: 1.try_into().ok(), queue, ..Upstream::default() };
    pool_of(&spec, (1..=backends).map(endpoint), None)
}

/// For a request that can use only the ports up to `last_port`.
fn join(pool: &Pool, last_port: u16) -> Option<Ticket> {
    match pool.choose(Affinity::default(), |backend| backend.address.port() > last_port, Instant::now()) {
        Choice::Full(busy) => pool.enqueue(busy),
        _ => panic!("a backend had room"),
    }
}

#[test]
fn places_go_in_order_of_arrival_and_no_newcomer_overtakes() {
    let pool = limited(1, 3);
    let now = Instant::now();
    let mut serving = take(&pool, Affinity::default(), now);
    let mut tickets: std::collections::VecDeque<_> = (0..3).map(|_| join(&pool, 1).unwrap()).collect();
    assert!(join(&pool, 1).is_none(), "the queue is full");
    while let Some(first) = tickets.pop_front() {
        drop(serving);
        assert!(matches!(pool.choose(Affinity::default(), |_| false, now), Choice::Full(_)));
        assert!(tickets.iter().all(|later| pool.claim(later, now).is_none()));
        serving = pool.claim(&first, now).unwrap();
    }
    drop(serving);
    assert_eq!(pool.backends[0].in_flight(), 0);
}

#[test]
fn a_request_that_waits_for_one_backend_holds_up_nobody_and_one_that_leaves_passes_its_place_on() {
    let pool = limited(2, 3);
    let now = Instant::now();
    let _first = pool.lease(0).unwrap();
    let second = pool.lease(1).unwrap();
    let [stuck, leaving, patient] = [1, 2, 2].map(|last_port| join(&pool, last_port).unwrap());
    drop(second);
    drop(leaving);
    assert!(pool.claim(&stuck, now).is_none());
    assert_eq!(pool.claim(&patient, now).unwrap().backend.address.port(), 2);
    assert_eq!([0, 1].map(|at| pool.backends[at].in_flight()), [1, 0]);
}

#[test]
fn a_place_at_a_backend_that_has_gone_is_not_used() {
    let old = limited(1, 3);
    let lease = old.lease(0).unwrap();
    let ticket = join(&old, 1).unwrap();
    let new = pool_of(&old.spec, [endpoint(2)], Some(&old));
    drop(lease);
    assert!(new.claim(&ticket, Instant::now()).is_none());
    assert_eq!(old.backends[0].in_flight(), 0);
}
