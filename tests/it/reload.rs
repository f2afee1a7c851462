//! A changed file takes effect without a dropped connection.

use crate::support::{Backend, Driver, Load, Proxy, Setup, WebSocket, eventually, in_time, one_route, request};

both_drivers!(a_removed_backend_finishes_what_it_has, two_hundred_reloads_drop_no_request_and_no_websocket,);

fn saying(word: &str) -> String {
    format!("routes:\n  - respond: {{body: {word}}}\n")
}

#[tokio::test]
async fn sighup_changes_the_routes_of_an_open_connection() {
    let proxy = Proxy::start(&saying("old")).await;
    let mut client = proxy.connect().await;
    assert_eq!(client.get("/").await.text(), "old");
    proxy.reload(&saying("new")).await;
    assert_eq!(client.get("/").await.text(), "new");
}

#[tokio::test]
async fn a_change_of_content_is_noticed_without_a_signal() {
    let proxy = Setup::new(&saying("old")).start().await;
    let modified = proxy.file.metadata().unwrap().modified().unwrap();
    proxy.rewrite(&saying("new"));
    // The same size and time, as a cached attribute on EFS would show.
    std::fs::File::options().write(true).open(&proxy.file).unwrap().set_modified(modified).unwrap();
    eventually("the new file serves", async || proxy.get("/").await.text() == "new").await;
}

#[tokio::test]
async fn a_faulty_or_missing_file_keeps_the_last_good_one() {
    let proxy = Setup::new(&saying("good")).start().await;
    let problems = async || proxy.metrics().await.sum("berthgate_problems", &[]);
    proxy.rewrite("routes:\n  - respnd: {body: bad}\n");
    proxy.signal("HUP").await;
    proxy.wait_for_diagnostic("berthgate.yaml:2").await;
    eventually("the fault is a problem", async || problems().await == 1.0).await;
    assert_eq!(proxy.get("/").await.text(), "good");

    proxy.reload(&saying("better")).await;
    eventually("the problem is gone", async || problems().await == 0.0).await;
    std::fs::remove_file(&proxy.file).unwrap();
    proxy.signal("HUP").await;
    eventually("the missing file is a problem", async || problems().await == 1.0).await;
    assert_eq!(proxy.get("/").await.text(), "better");
}

#[tokio::test]
async fn a_login_that_a_reload_renames_refuses_nobody() {
    // The other routes make each table take a while to build.
    let others: String = (0..1000).map(|n| format!("  - {{host: other-{n}.test, respond: {{body: x}}}}\n")).collect();
    let file = |n: u32| {
        format!(
            "auth: {{staff{n}: {{token: {{header: X-Key, value: open-sesame}}}}}}\n\
             routes:\n  - {{host: app.test, auth: staff{n}, respond: {{body: v{n}}}}}\n{others}"
        )
    };
    let proxy = Proxy::start(&file(0)).await;
    let mut client = proxy.connect().await;
    for n in 1..=5 {
        proxy.rewrite(&file(n));
        proxy.signal("HUP").await;
        let until_new = async {
            loop {
                let response = client.exchange(request("GET /", &["X-Key: open-sesame"], b"")).await;
                assert_eq!(response.status(), 200, "during reload {n}");
                if response.text() == format!("v{n}") {
                    break;
                }
            }
        };
        in_time("the new file", until_new).await;
    }
    assert_eq!(proxy.get("/").await.status(), 401);
}

async fn a_removed_backend_finishes_what_it_has(driver: Driver) {
    let (old, new) = (Backend::echo().await, Backend::echo().await);
    let proxy = driver.start(&one_route(&[old.address], "", "")).await;
    let mut socket = WebSocket::connect(proxy.address, "ws://app.test/").await;
    let mut held = proxy.begin("/hold").await;
    old.wait_for_requests(2).await;
    proxy.reload(&one_route(&[new.address], "", "")).await;
    assert_eq!(proxy.get("/").await.backend(), new.address);
    old.release();
    assert_eq!(held.response().await.unwrap().backend(), old.address);
    assert_eq!(held.get("/").await.backend(), new.address);
    socket.assert_echoes("still here").await;
}

async fn two_hundred_reloads_drop_no_request_and_no_websocket(driver: Driver) {
    let backend = Backend::echo().await;
    let file =
        |n: u32| format!("{}  - {{host: v{n}.test, respond: {{body: v{n}}}}}", one_route(&[backend.address], "", ""));
    let proxy = driver.start(&file(0)).await;
    let mut socket = WebSocket::connect(proxy.address, "ws://app.test/").await;
    let load = Load::mixed(proxy.address, "app.test");
    for n in 1..=200 {
        proxy.reload(&file(n)).await;
        socket.assert_echoes(n.to_string()).await;
    }
    load.assert_none_failed().await;
    eventually("the last file serves", async || proxy.get_host("v200.test", "/").await.text() == "v200").await;
    assert!(backend.connections() < 50, "kept connections outlive a reload, yet {} were made", backend.connections());
}
