//! How backends are chosen, and how their connections are kept.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;

use futures_util::future::join_all;

use crate::support::{Backend, Driver, Mode, Proxy, eventually, one_route, pause, request};

both_drivers!(
    idle_backends_take_turns_over_one_connection_each,
    least_request_avoids_a_busy_backend,
    a_large_fleet_keeps_its_connections,
    a_sticky_cookie_holds_on_every_replica,
    a_forged_or_stale_sticky_cookie_is_replaced,
    upstreams_with_one_cookie_name_both_stick,
    a_cookie_with_a_lifetime_is_renewed,
);

async fn fleet(size: usize, options: &str) -> (Vec<Backend>, String) {
    let backends = join_all((0..size).map(|_| Backend::echo())).await;
    let yaml = one_route(&backends.iter().map(|backend| backend.address).collect::<Vec<_>>(), options, "");
    (backends, yaml)
}

async fn idle_backends_take_turns_over_one_connection_each(driver: Driver) {
    for options in ["", "balance: round_robin"] {
        let (backends, yaml) = fleet(3, options).await;
        let proxy = driver.start(&yaml).await;
        let mut client = proxy.connect().await;
        for _ in 0..30 {
            client.get("/").await;
        }
        for backend in &backends {
            assert_eq!((backend.count(), backend.connections()), (10, 1), "{options}");
        }
    }
}

async fn least_request_avoids_a_busy_backend(driver: Driver) {
    let (backends, yaml) = fleet(2, "").await;
    let proxy = driver.start(&yaml).await;
    let _held = proxy.begin("/hold").await;
    eventually("one is busy", async || backends.iter().any(|backend| backend.count() == 1)).await;
    let idle = backends.iter().find(|backend| backend.count() == 0).unwrap();
    let mut client = proxy.connect().await;
    for _ in 0..10 {
        assert_eq!(client.get("/").await.backend(), idle.address);
    }
}

async fn a_large_fleet_keeps_its_connections(driver: Driver) {
    // Pingora's own pool holds 128 connections for all backends together.
    let (backends, yaml) = fleet(140, "balance: round_robin").await;
    let proxy = driver.start(&yaml).await;
    let mut client = proxy.connect().await;
    for _ in 0..280 {
        client.get("/").await;
    }
    assert!(backends.iter().all(|backend| (backend.count(), backend.connections()) == (2, 1)));
}

#[tokio::test]
async fn a_kept_connection_that_the_backend_closed_is_not_used() {
    let backend = Backend::scripted(|_| ("HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n".into(), true)).await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    for _ in 0..4 {
        assert_eq!(proxy.send("POST /", &[], b"order").await.status(), 200);
        pause(50).await;
    }
    assert_eq!(backend.count(), 4);
}

#[tokio::test]
async fn an_idle_connection_is_dropped_before_an_alb_would_drop_it() {
    let (backend, mut incoming) = Backend::manual().await;
    let proxy = Proxy::start(&one_route(&[backend.address], "", "")).await;
    let mut client = proxy.begin("/").await;
    let mut kept = incoming.next().await;
    kept.request().await.unwrap();
    kept.send("HTTP/1.1 204 No Content\r\n\r\n").await;
    assert_eq!(client.response().await.unwrap().status(), 204);
    kept.patience = std::time::Duration::from_secs(59);
    assert_eq!(kept.rest().await, b"");
}

#[tokio::test]
async fn several_threads_serve_and_count_together() {
    let (_backends, yaml) = fleet(2, "").await;
    let proxy = Proxy::start(&(yaml + "threads: 3")).await;
    assert!(join_all((0..60).map(|_| proxy.get("/"))).await.iter().all(|response| response.status() == 200));
    proxy.assert_counted(&[("route", "main")], 60).await;
    eventually("all are logged", async || proxy.access_log().len() == 60).await;
}

#[tokio::test]
async fn a_hash_keeps_each_key_on_one_backend() {
    for (hash_by, start, header) in [
        ("path", "GET /KEY?ROUND", "X-Other: ROUND"),
        ("header:X-User", "GET /ROUND", "X-User: KEY"),
        ("cookie:user", "GET /ROUND", "Cookie: other=ROUND; user=KEY"),
        ("query:user", "GET /?other=ROUND&user=KEY", "X-Other: ROUND"),
    ] {
        let (mut backends, yaml) = fleet(3, &format!("balance: hash, hash_by: '{hash_by}'")).await;
        let proxy = Proxy::start(&yaml).await;
        let mut client = proxy.connect().await;
        let mut homes = async |round: &str| {
            let mut homes = Vec::new();
            for key in 0..40 {
                let fill = |text: &str| text.replace("KEY", &key.to_string()).replace("ROUND", round);
                homes.push(client.exchange(request(&fill(start), &[&fill(header)], b"")).await.backend());
            }
            homes
        };
        let before = homes("a").await;
        assert!(before.iter().collect::<HashSet<_>>().len() > 1, "{hash_by}");
        assert_eq!(homes("b").await, before, "{hash_by}");
        backends[0].kill().await;
        let moved = homes("c").await.into_iter().zip(before).filter(|(now, was)| now != was);
        assert_eq!(moved.filter(|(_, was)| *was != backends[0].address).count(), 0, "{hash_by}");
    }
}

fn cookie(set_cookie: Option<&str>) -> String {
    format!("Cookie: {}", set_cookie.expect("a sticky cookie is set").split(';').next().unwrap())
}

async fn a_sticky_cookie_holds_on_every_replica(driver: Driver) {
    let (_backends, yaml) = fleet(3, "sticky: {cookie: berth, ttl: 1h}").await;
    let yaml = yaml + "sticky_secret: a-secret-that-both-replicas-share";
    let replicas = [driver.start(&yaml).await, driver.start(&yaml).await];
    let first = replicas[0].get("/").await;
    let set = first.header("set-cookie").unwrap();
    assert!(set.starts_with("berth=") && set.contains("HttpOnly") && set.contains("Max-Age=3600"), "{set}");
    assert!(!set.contains(&first.backend().ip().to_string()), "{set}");
    for replica in replicas.iter().cycle().take(10) {
        assert_eq!(replica.send("GET /", &[&cookie(Some(set))], b"").await.backend(), first.backend());
    }
}

async fn a_forged_or_stale_sticky_cookie_is_replaced(driver: Driver) {
    let (mut backends, yaml) = fleet(3, "sticky: {cookie: berth}").await;
    let proxy = driver.start(&yaml).await;
    let first = proxy.send("GET /", &["Cookie: berth=forged", "X-Reply-Set-Cookie: own=1"], b"").await;
    assert!(first.all("set-cookie").contains(&"own=1"));
    let stale = cookie(first.all("set-cookie").into_iter().find(|set| set.starts_with("berth=")));
    backends.iter_mut().find(|backend| backend.address == first.backend()).unwrap().kill().await;
    let moved = proxy.send("GET /", &[&stale], b"").await;
    for _ in 0..4 {
        assert_eq!(proxy.send("GET /", &[&cookie(moved.header("set-cookie"))], b"").await.backend(), moved.backend());
    }
}

/// A browser's cookies.
#[derive(Default)]
struct Jar(BTreeMap<String, String>);

impl Jar {
    /// Gives the backend that answered, and the names of the cookies that were set.
    async fn get(&mut self, proxy: &Proxy, path: &str) -> (SocketAddr, Vec<String>) {
        let pairs: Vec<_> = self.0.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let response = proxy.send(&format!("GET {path}"), &[&format!("Cookie: {}", pairs.join("; "))], b"").await;
        let mut names = Vec::new();
        for line in response.all("set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            self.0.insert(name.to_owned(), value.to_owned());
            names.push(name.to_owned());
        }
        (response.backend(), names)
    }
}

/// The upstreams `web` and `api` with three backends each, on one host and with one name for their cookie.
async fn two_sticky_upstreams(options: &str) -> (Vec<Backend>, String) {
    let (backends, _) = fleet(6, "").await;
    let servers: Vec<_> = backends.iter().map(|backend| backend.address.to_string()).collect();
    let (web, api) = servers.split_at(3);
    let yaml = format!(
        "sticky_secret: shared\ndefaults: {{balance: round_robin, sticky: {{cookie: route, {options}}}}}\n\
         upstreams: {{web: {{servers: {web:?}}}, api: {{servers: {api:?}}}}}\n\
         routes: [{{upstream: web}}, {{path: /api, upstream: api}}]"
    );
    (backends, yaml)
}

async fn upstreams_with_one_cookie_name_both_stick(driver: Driver) {
    let (mut backends, yaml) = two_sticky_upstreams("").await;
    let proxy = driver.start(&yaml).await;
    let mut jar = Jar::default();
    let (web, _) = jar.get(&proxy, "/").await;
    let (api, _) = jar.get(&proxy, "/api").await;
    for _ in 0..4 {
        assert_eq!(jar.get(&proxy, "/").await, (web, vec![]));
        assert_eq!(jar.get(&proxy, "/api").await, (api, vec![]));
    }
    backends.iter_mut().find(|backend| backend.address == web).unwrap().kill().await;
    let (moved, _) = jar.get(&proxy, "/").await;
    for _ in 0..4 {
        assert_eq!((jar.get(&proxy, "/api").await.0, jar.get(&proxy, "/").await.0), (api, moved));
    }
}

#[tokio::test]
async fn the_main_cookie_alone_still_holds_a_client_and_overrules_its_backup() {
    // Browsers hold cookies of this name, so it must stay in every later release.
    const BACKUP: &str = "route_S15X9usv";
    let (_backends, yaml) = two_sticky_upstreams("").await;
    let proxy = Proxy::start(&yaml).await;
    let (mut jar, mut other) = (Jar::default(), Jar::default());
    let (first, names) = jar.get(&proxy, "/").await;
    assert_eq!(names, ["route", BACKUP]);
    assert!(jar.0["route"].starts_with("1.") && jar.0["route"] == jar.0[BACKUP]);

    let (second, _) = other.get(&proxy, "/").await;
    assert_ne!(first, second);
    other.0.remove(BACKUP);
    // As after a replica that knows no backup has moved the client.
    jar.0.insert("route".to_owned(), other.0["route"].clone());
    for jar in [&mut jar, &mut other] {
        assert_eq!(jar.get(&proxy, "/").await, (second, vec![BACKUP.to_owned()]));
        jar.get(&proxy, "/api").await;
        assert_eq!(jar.get(&proxy, "/").await.0, second);
    }
}

async fn a_cookie_with_a_lifetime_is_renewed(driver: Driver) {
    for (options, renewal) in [("sticky: {ttl: 1h}", Some("Max-Age=3600")), ("sticky: {cookie: berth}", None)] {
        let (_backends, yaml) = fleet(3, options).await;
        let proxy = driver.start(&yaml).await;
        let first = proxy.get("/").await;
        assert_eq!(first.all("set-cookie").len(), 1);
        let next = proxy.send("GET /", &[&cookie(first.header("set-cookie"))], b"").await;
        assert_eq!(next.backend(), first.backend());
        assert_eq!(next.header("set-cookie").and_then(|line| line.rsplit("; ").next()), renewal);
        assert_eq!(next.header("set-cookie"), renewal.and(first.header("set-cookie")));
    }
    let (_backends, yaml) = two_sticky_upstreams("ttl: 1h").await;
    let proxy = driver.start(&yaml).await;
    let mut jar = Jar::default();
    let (web, names) = jar.get(&proxy, "/").await;
    assert_eq!(jar.get(&proxy, "/").await, (web, names.clone()));
    jar.get(&proxy, "/api").await;
    assert_eq!(jar.get(&proxy, "/").await, (web, names[1..].to_vec()));
}

#[tokio::test]
async fn a_split_follows_its_weights() {
    let (backends, _) = fleet(3, "").await;
    let [stable, canary, off] = [0, 1, 2].map(|at| backends[at].address);
    let yaml = format!(
        "upstreams: {{stable: {{servers: '{stable}'}}, canary: {{servers: '{canary}'}}, spare: {{servers: '{off}'}}}}\n\
         routes: [{{split: [{{upstream: stable, weight: 4}}, {{upstream: canary, weight: 1}}, {{upstream: spare, weight: 0}}]}}]"
    );
    let proxy = Proxy::start(&yaml).await;
    // A failing canary keeps its share: a split is not a failover.
    backends[1].set(Mode::Answer(500));
    let mut client = proxy.connect().await;
    for _ in 0..500 {
        client.get("/").await;
    }
    assert!((55..=150).contains(&backends[1].count()), "the canary got {} of 500", backends[1].count());
    assert_eq!(backends[2].count(), 0);
}
