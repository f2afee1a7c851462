//! A backend that is clearly worse than its peers loses its traffic, and earns it back.
//!
//! The statistics are tested on a paused clock in `src/upstream/tests`. These tests show that each kind of failure
//! reaches them over each protocol.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::join_all;
use serde_json::Value;

use crate::support::{Backend, Mode, Pairing, Proxy, Stream, command, eventually, eventually_some, pause};

across!([usual, pingora]: a_backend_that_answers_500_is_ejected_and_comes_back, a_backend_whose_bodies_break_is_ejected);
across!([h1_to_h1, h2_to_h2]: a_backend_that_clients_give_up_on_is_ejected);
across!([h2_to_h2]: a_backend_is_ejected_for_its_grpc_statuses_but_not_for_its_clients_mistakes);

/// A proxy before this backend and two that are well.
async fn beside_peers(pairing: Pairing, suspect: &Backend, options: &str) -> (Proxy, [Backend; 2]) {
    let peers = [pairing.answering(&[], b"ok").await, pairing.answering(&[], b"ok").await];
    (pairing.start(&[suspect.address, peers[0].address, peers[1].address], options, "").await, peers)
}

/// The ejection that `/api/routes` shows for a backend.
async fn ejection(proxy: &Proxy, backend: &Backend) -> Option<Value> {
    let routes = proxy.routes().await;
    let backends = routes["upstreams"][0]["backends"].as_array().unwrap();
    let shown = backends.iter().find(|it| it["address"] == backend.address.to_string()).unwrap();
    assert_eq!(shown["state"] == "ejected", shown["ejection"].is_object());
    Some(shown["ejection"].clone()).filter(Value::is_object)
}

async fn ejections(proxy: &Proxy) -> f64 {
    proxy.metrics().await.sum("berthgate_ejections_total", &[("upstream", "app")])
}

/// Sends a request, and reads as much of the response as there is.
async fn ask(proxy: &Proxy, start: &str, headers: &[&str]) {
    _ = proxy.client().begin(start, headers).await.send_and_finish(b"").await;
}

async fn a_backend_that_answers_500_is_ejected_and_comes_back(pairing: Pairing) {
    let sick = pairing.echo().await;
    sick.set(Mode::Answer(500));
    let (proxy, _peers) = beside_peers(pairing, &sick, "").await;
    let mut client = proxy.client();
    let found = eventually_some("it is ejected", async || {
        for _ in 0..5 {
            client.get("/").await;
        }
        ejection(&proxy, &sick).await
    });
    let evidence = "100% of its requests fail, against 0% for its peers";
    assert_eq!(found.await, serde_json::json!({"reason": "errors", "evidence": evidence}));
    proxy.wait_for_diagnostic(&format!("app: {} is ejected: {evidence} (reason: errors)", sick.address)).await;
    assert_eq!(proxy.metrics().await.sum("berthgate_ejections_total", &[("reason", "errors")]), 1.0);
    let table = command(&["routes", "--admin", &proxy.admin.to_string()]).output().await.unwrap().stdout;
    assert!(String::from_utf8(table).unwrap().contains(&format!("(errors: {evidence})")));

    let before = sick.count();
    for _ in 0..60 {
        client.get("/").await;
    }
    assert!(sick.count() - before <= 4, "it gets nothing but trials");
    sick.set(Mode::Answer(200));
    eventually("it is back", async || {
        client.get("/").await;
        ejection(&proxy, &sick).await.is_none()
    })
    .await;
    proxy.wait_for_diagnostic("has passed its trials").await;
}

async fn a_backend_whose_bodies_break_is_ejected(pairing: Pairing) {
    let script = |mut origin: Stream| async move {
        origin.respond(200, &["Content-Length: 100"]).await;
        origin.send("half").await;
        pause(5).await;
        None
    };
    let sick = pairing.scripted(script).await;
    let (proxy, _peers) = beside_peers(pairing, &sick, "").await;
    let found = eventually_some("it is ejected", async || {
        join_all((0..6).map(|_| ask(&proxy, "GET /", &[]))).await;
        ejection(&proxy, &sick).await
    });
    assert_eq!(found.await["reason"], "errors");
}

async fn a_backend_that_clients_give_up_on_is_ejected(pairing: Pairing) {
    let silent = pairing.echo().await;
    silent.set(Mode::Hang);
    let (proxy, _peers) = beside_peers(pairing, &silent, "balance: round_robin").await;
    let mut clients = Vec::new();
    let found = eventually_some("it is ejected", async || {
        let mut client = proxy.client();
        let call = client.begin("GET /", &[]).await;
        clients.push((call, client));
        pause(50).await;
        ejection(&proxy, &silent).await
    });
    assert_eq!(found.await["reason"], "latency");
}

async fn a_backend_is_ejected_for_its_grpc_statuses_but_not_for_its_clients_mistakes(pairing: Pairing) {
    for in_trailers in [false, true] {
        let is_broken = Arc::new(AtomicBool::new(false));
        let switch = is_broken.clone();
        let script = move |mut origin: Stream| {
            let status = if switch.load(Relaxed) { "grpc-status: 14" } else { "grpc-status: 5" };
            async move {
                if in_trailers {
                    origin.respond(200, &["Content-Type: application/grpc"]).await;
                    origin.end(&[status]).await;
                } else {
                    origin.reply(200, &["Content-Type: application/grpc", status], b"").await;
                }
                Some(origin)
            }
        };
        let sick = pairing.scripted(script).await;
        let (proxy, _peers) = beside_peers(pairing, &sick, "").await;
        let mut client = proxy.client();
        let mut call = async || client.send("POST /shop.Cart/Get", &["Content-Type: application/grpc"], b"").await;
        for _ in 0..120 {
            call().await;
            pause(10).await;
        }
        assert_eq!(ejections(&proxy).await, 0.0);
        is_broken.store(true, Relaxed);
        let found = eventually_some("it is ejected", async || {
            call().await;
            ejection(&proxy, &sick).await
        });
        assert_eq!(found.await["reason"], "errors");
    }
}

#[tokio::test]
async fn one_path_that_fails_everywhere_ejects_nobody_even_where_it_is_hashed_to_one_backend() {
    let script = |mut origin: Stream| async move {
        let status = if origin.finish().await.target() == "/broken" { 500 } else { 200 };
        origin.reply(status, &[], b"").await;
        Some(origin)
    };
    let backends = [Pairing::PLAIN.scripted(script).await, Pairing::PLAIN.scripted(script).await];
    let addresses = backends.each_ref().map(|backend| backend.address);
    let proxy = Pairing::PLAIN.start(&addresses, "balance: hash, hash_by: path", "").await;
    let mut client = proxy.client();
    for page in 0..150 {
        assert_eq!(client.get("/broken").await.status(), 500);
        assert_eq!(client.get(&format!("/page/{page}")).await.status(), 200);
        pause(10).await;
    }
    assert_eq!(ejections(&proxy).await, 0.0);
}

#[tokio::test]
async fn switching_outliers_off_brings_a_backend_back_for_good() {
    let sick = Backend::echo().await;
    sick.set(Mode::Answer(503));
    let (proxy, peers) = beside_peers(Pairing::PLAIN, &sick, "").await;
    eventually("it is ejected", async || {
        proxy.get("/").await;
        ejection(&proxy, &sick).await.is_some()
    })
    .await;
    let addresses = [sick.address, peers[0].address, peers[1].address];
    proxy.reload(&Pairing::PLAIN.one_route(&addresses, "outliers: false", "")).await;
    let before = sick.count();
    for _ in 0..150 {
        proxy.get("/").await;
        pause(10).await;
    }
    assert_eq!((sick.count() - before, ejections(&proxy).await), (50, 1.0));
}
