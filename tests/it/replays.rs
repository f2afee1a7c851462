//! `retry_on`, `idempotency_keys`, failover within a split, and connections that a backend is about to close.

use std::net::SocketAddr;

use crate::support::{
    Backend, Driver, Mode, Pairing, Proxy, Stream, Wire, eventually, noise, one_route, pause, request, vacant_address,
};

across!([usual, h1_to_h1_pingora]: retry_on_replays_only_what_may_be_sent_twice);
across!([usual]: a_post_is_replayed_only_with_a_key_and_the_upstreams_consent);
both_drivers!(the_other_side_of_a_split_serves_when_one_refuses);

/// Sends requests until the first backend has had one, and gives that request's status and how many the second had.
async fn first_at(backends: &[Backend; 2], proxy: &Proxy, start: &str, headers: &[&str], body: &[u8]) -> (u16, usize) {
    for _ in 0..2 {
        let before = backends[1].count();
        let response = proxy.client().send(start, headers, body).await;
        assert!(response.status() != 200 || response.body == body, "the body is whole");
        if backends[0].count() > 0 {
            return (response.status(), backends[1].count() - before);
        }
    }
    panic!("the backends did not take turns");
}

async fn retry_on_replays_only_what_may_be_sent_twice(pairing: Pairing) {
    for (status, start, size, options, expected) in [
        (503, "GET /", 0, "", (200, 1)),
        (502, "PUT /", 30_000, "", (200, 1)),
        (500, "GET /", 0, "", (500, 0)),
        (503, "POST /", 9, "", (503, 0)),
        (503, "PUT /", 200_000, "", (503, 0)),
        (503, "GET /", 0, "retries: 0", (503, 0)),
    ] {
        let script = move |mut origin: Stream| async move {
            origin.finish().await;
            origin.reply(status, &[], b"sorry").await;
            Some(origin)
        };
        let backends = [pairing.scripted(script).await, pairing.echo().await];
        let addresses = backends.each_ref().map(|backend| backend.address);
        let proxy = pairing.start(&addresses, &format!("retry_on: [502-503], {options}"), "").await;
        assert_eq!(first_at(&backends, &proxy, start, &[], &noise(size)).await, expected, "{start} after {status}");
    }
}

#[tokio::test]
async fn when_every_backend_gives_a_listed_status_the_client_gets_the_last_answer() {
    let backends = [Backend::echo().await, Backend::echo().await];
    backends.iter().for_each(|backend| backend.set(Mode::Answer(503)));
    let proxy = Proxy::start(&one_route(&[backends[0].address, backends[1].address], "retry_on: [503]", "")).await;
    let response = proxy.send("PUT /", &[], b"the backend's own words").await;
    assert_eq!((response.outcome(), response.text().as_str()), ((503, ""), "the backend's own words"));
    assert_eq!(backends.each_ref().map(Backend::count), [1, 1]);
}

async fn a_post_is_replayed_only_with_a_key_and_the_upstreams_consent(pairing: Pairing) {
    const ON: &str = "idempotency_keys: true";
    for (options, rules, header, expected) in [
        (ON, "", "idempotency-KEY: 8e03", (200, 1)),
        (ON, "", "Idempotency-Key: ", (502, 0)),
        (ON, "", "X-Other: 8e03", (502, 0)),
        (ON, "request_headers: {remove: [Idempotency-Key]}", "Idempotency-Key: 8e03", (502, 0)),
        ("", "", "Idempotency-Key: 8e03", (502, 0)),
    ] {
        let crash = |mut origin: Stream| async move {
            origin.finish().await;
            None
        };
        let backends = [pairing.scripted(crash).await, pairing.echo().await];
        let proxy = pairing.start(&backends.each_ref().map(|backend| backend.address), options, rules).await;
        assert_eq!(first_at(&backends, &proxy, "POST /", &[header], b"order").await, expected, "{header} {rules}");
    }
}

fn split(blue: SocketAddr, green: SocketAddr, green_weight: u32) -> String {
    format!(
        "upstreams:\n  blue: {{servers: ['{blue}'], host_header: blue.internal, idempotency_keys: true}}\n  \
         green: {{servers: ['{green}'], idempotency_keys: true}}\n\
         routes:\n  - split: [{{upstream: blue, weight: 1}}, {{upstream: green, weight: {green_weight}}}]\n"
    )
}

async fn the_other_side_of_a_split_serves_when_one_refuses(driver: Driver) {
    let blue = vacant_address();
    let green = Backend::echo().await;
    let proxy = driver.start(&split(blue, green.address, 1)).await;
    for start in ["GET /", "POST /"].repeat(10) {
        assert_eq!(proxy.send(start, &["Host: shop.test"], b"").await.outcome(), (200, ""));
        assert_eq!(green.last().hosts(), ["shop.test"]);
    }
    assert_eq!(green.count(), 20);
    proxy.assert_counted(&[("upstream", "green")], 20).await;

    let blue = Backend::echo_at(blue).await;
    eventually("blue serves again", async || proxy.get("/").await.backend() == blue.address).await;
    assert_eq!(blue.last().hosts(), ["blue.internal"]);
}

#[tokio::test]
async fn no_request_fails_over_to_a_side_with_no_weight() {
    let green = Backend::echo().await;
    let proxy = Proxy::start(&split(vacant_address(), green.address, 0)).await;
    assert_eq!((proxy.get("/").await.status(), green.count()), (502, 0));
}

#[tokio::test]
async fn a_post_that_one_side_has_read_never_goes_to_the_other() {
    let [blue, green] = [Backend::echo().await, Backend::echo().await];
    blue.set(Mode::Hangup);
    let proxy = Proxy::start(&split(blue.address, green.address, 1)).await;
    for order in 0..6 {
        proxy.send(&format!("POST /{order}"), &["Idempotency-Key: 1"], b"order").await;
    }
    assert!(blue.count() > 0);
    assert_eq!(blue.count() + green.count(), 6);
}

#[tokio::test]
async fn a_post_uses_an_idle_connection_only_at_an_age_that_the_backend_is_known_to_allow() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.connect().await;
    let mut serve = async |client: &mut Wire, kept: Option<Wire>| {
        client.send(request("POST /", &[], b"order")).await;
        let mut origin = match kept {
            Some(origin) => origin,
            None => incoming.next().await,
        };
        origin.request().await.unwrap();
        origin.send("HTTP/1.1 204 No Content\r\n\r\n").await;
        assert_eq!(client.response().await.unwrap().status(), 204);
        origin
    };
    let _first = serve(&mut client, None).await;
    pause(900).await;
    let _second = serve(&mut client, None).await;
    // By now both have stayed open for long enough to show that 0.9 s is safe.
    pause(3000).await;
    let third = serve(&mut client, None).await;
    pause(900).await;
    serve(&mut client, Some(third)).await;
    assert_eq!(backend.connections(), 3);
}
