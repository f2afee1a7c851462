//! The queue at `max_requests`.

use crate::support::{Backend, Driver, Pairing, Proxy, eventually, one_route, pause};

both_drivers!(requests_are_served_in_the_order_of_their_arrival);
across!([h1_to_h1, h2_to_h1, h1_to_h1_tls]: a_request_whose_client_has_left_gives_up_its_place);

async fn requests_are_served_in_the_order_of_their_arrival(driver: Driver) {
    let backend = Backend::echo().await;
    let yaml = one_route(&[backend.address], "max_requests: 1, queue: {wait: 20s}", "");
    let proxy = driver.start(&format!("{yaml}  - {{path: /ping, respond: {{status: 200}}}}\n")).await;
    let mut clients = vec![proxy.begin("/hold").await];
    backend.wait_for_requests(1).await;
    let targets: Vec<_> = (0..30).map(|number| format!("/{number}")).collect();
    for target in &targets {
        clients.push(proxy.begin(target).await);
        // The one worker has queued that request by the time that it has answered this one.
        assert_eq!(proxy.get("/ping").await.status(), 200);
    }
    backend.release();
    for client in &mut clients {
        assert_eq!(client.response().await.unwrap().status(), 200);
    }
    assert_eq!(backend.requests()[1..].iter().map(|it| it.target()).collect::<Vec<_>>(), targets);
}

#[tokio::test]
async fn its_length_and_its_wait_can_be_set() {
    let backend = Backend::echo().await;
    let proxy =
        Proxy::start(&one_route(&[backend.address], "max_requests: 1, queue: {length: 1, wait: 20s}", "")).await;
    let _serving = proxy.begin("/hold").await;
    backend.wait_for_requests(1).await;
    let mut waiting = proxy.begin("/waits").await;
    pause(2500).await;
    assert_eq!(proxy.get("/surplus").await.outcome(), (503, "connection_limit_reached"));
    backend.release();
    assert_eq!(waiting.response().await.unwrap().status(), 200, "it has waited for longer than the default");
}

async fn a_request_whose_client_has_left_gives_up_its_place(pairing: Pairing) {
    let backend = pairing.echo().await;
    let proxy = pairing.start(&[backend.address], "max_requests: 1, queue: {wait: 60s}", "").await;
    let mut holder = proxy.client();
    let mut serving = holder.begin("GET /hold", &[]).await;
    backend.wait_for_requests(1).await;
    for (start, body) in [("GET /left", ""), ("POST /left", "order")] {
        let mut client = proxy.client();
        let impatient = std::time::Duration::from_millis(300);
        assert!(tokio::time::timeout(impatient, client.send(start, &[], body.as_bytes())).await.is_err());
    }
    eventually("both are dropped", async || proxy.access_log().iter().filter(|it| it["status"] == 499).count() == 2)
        .await;
    backend.release();
    assert_eq!(serving.finish().await.status(), 200);
    assert_eq!(proxy.client().get("/next").await.status(), 200);
    assert_eq!(backend.requests().iter().map(|it| it.target()).collect::<Vec<_>>(), ["/hold", "/next"]);
}
