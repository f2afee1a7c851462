//! Upstreams that are found by name.

use std::collections::HashSet;
use std::net::Ipv6Addr;

use crate::support::{Backend, Dns, Driver, Load, Proxy, Setup, eventually, own_ip};

both_drivers!(
    a_refused_connect_asks_for_the_name_again,
    a_deploy_with_graceful_stops_fails_nothing,
    a_deploy_with_kills_fails_no_get_and_repeats_no_post,
);

fn by_name(dns: &Dns, source: &str) -> String {
    format!("{}upstreams: {{app: {{{source}}}}}\nroutes: [{{upstream: app}}]", dns.resolvers())
}

fn by_url(dns: &Dns, backend: &Backend) -> String {
    by_name(dns, &format!("url: 'http://alb.test:{}'", backend.address.port()))
}

async fn reached(proxy: &Proxy) -> usize {
    let mut backends = HashSet::new();
    for _ in 0..12 {
        backends.insert(proxy.get("/").await.backend());
    }
    backends.len()
}

#[tokio::test]
async fn every_address_of_a_name_gets_traffic() {
    let (dns, backends) = (Dns::start().await, Backend::siblings::<3>().await);
    dns.set("alb.test", 300, &backends.each_ref().map(|backend| backend.address.ip()));
    let port = backends[0].address.port();
    for source in [
        format!("url: 'http://alb.test:{port}'"),
        format!("dns: alb.test, port: {port}"),
        format!("servers: 'alb.test:{port}'"),
    ] {
        let proxy = Proxy::start(&by_name(&dns, &source)).await;
        let queries = dns.queries();
        assert_eq!(reached(&proxy).await, 3, "{source}");
        assert_eq!(dns.queries(), queries, "the answer is kept for its TTL");
    }
}

#[tokio::test]
async fn srv_records_give_hosts_and_ports() {
    let (dns, backends) = (Dns::start().await, [Backend::echo().await, Backend::echo().await]);
    dns.set_srv("app.test", 300, &backends.each_ref().map(|backend| backend.address));
    assert_eq!(reached(&Proxy::start(&by_name(&dns, "dns: app.test")).await).await, 2);
}

#[tokio::test]
async fn names_with_underscores_capitals_or_a_final_dot_resolve() {
    let dns = Dns::start().await;
    let backend = Backend::echo().await;
    let port = backend.address.port();
    for name in ["my_app.ecs.local", "0f_1.my_app.ecs.local", "-odd--.ecs.local"] {
        dns.set(name, 300, &[backend.address.ip()]);
    }
    for name in ["my_srv.ecs.local", "_http._tcp.my_app.ecs.local"] {
        dns.set_srv_names(name, 300, &[("0F_1.my_app.ecs.local", port)]);
    }
    for source in [
        format!("dns: my_app.ecs.local, port: {port}"),
        format!("dns: My_App.ECS.local., port: {port}"),
        format!("dns: -odd--.ecs.local, port: {port}"),
        format!("servers: 'my_app.ecs.local:{port}'"),
        format!("url: 'http://MY_APP.ecs.local.:{port}'"),
        "dns: my_srv.ecs.local".to_owned(),
        "dns: _http._tcp.My_App.ecs.local.".to_owned(),
    ] {
        let proxy = Proxy::start(&by_name(&dns, &source)).await;
        assert_eq!(proxy.get("/").await.backend(), backend.address, "{source}");
    }
}

#[tokio::test]
async fn a_name_that_gives_no_backend_is_a_problem_that_says_why() {
    let dns = Dns::start().await;
    dns.set("plain.test", 300, &[own_ip().into()]);
    dns.set_srv_names("dangling.test", 300, &[("gone.test", 80)]);
    for (source, words) in [
        ("dns: no_such.test, port: 80", "no_such.test does not resolve: it has no address"),
        ("dns: plain.test", "no SRV record; check the name, or set `port`"),
        ("dns: dangling.test", "its SRV target `gone.test.` has no address"),
    ] {
        let proxy = Setup::new(&by_name(&dns, source)).spawn().await;
        eventually(words, async || proxy.routes().await["problems"].to_string().contains(words)).await;
    }
}

#[tokio::test]
async fn an_srv_target_without_an_address_is_a_problem_while_the_others_serve() {
    let dns = Dns::start().await;
    let backend = Backend::echo().await;
    dns.set("here.test", 1, &[backend.address.ip()]);
    dns.set_srv_names("app.test", 1, &[("here.test", backend.address.port()), ("gone.test", 80)]);
    let proxy = Proxy::start(&by_name(&dns, "dns: app.test")).await;
    let problems = async || proxy.routes().await["problems"].to_string();

    assert_eq!(proxy.get("/").await.backend(), backend.address);
    assert!(problems().await.contains("gone.test"));
    dns.set_srv_names("app.test", 1, &[("here.test", backend.address.port())]);
    eventually("the problem is gone", async || problems().await == "[]").await;
}

#[tokio::test]
async fn aaaa_records_are_backends_too() {
    let dns = Dns::start().await;
    dns.set("app.test", 300, &[Ipv6Addr::LOCALHOST.into(), [127, 0, 0, 2].into()]);
    let proxy = Setup::new(&by_name(&dns, "dns: app.test, port: 3000")).start().await;
    let listed: HashSet<_> = proxy.backends("app").await.iter().map(|(address, _)| address.to_string()).collect();
    assert_eq!(listed, ["[::1]:3000", "127.0.0.2:3000"].map(str::to_owned).into());
}

#[tokio::test]
async fn traffic_follows_a_name_that_flips() {
    let (dns, backends) = (Dns::start().await, Backend::siblings::<2>().await);
    dns.set("alb.test", 1, &[backends[0].address.ip()]);
    let proxy = Proxy::start(&by_url(&dns, &backends[0])).await;
    let load = Load::mixed(proxy.address, "app.test");
    for live in [&backends[1], &backends[0]] {
        dns.set("alb.test", 1, &[live.address.ip()]);
        eventually("traffic has moved", async || proxy.get("/").await.backend() == live.address).await;
        assert_eq!(reached(&proxy).await, 1);
    }
    load.assert_none_failed().await;
}

#[tokio::test]
async fn the_last_good_answer_outlasts_a_dns_failure() {
    let (dns, backend) = (Dns::start().await, Backend::echo().await);
    let proxy = Setup::new(&by_url(&dns, &backend)).spawn().await;
    let early = proxy.get("/").await;
    assert_eq!(early.outcome(), (503, "destination_unavailable"));
    assert!(early.header("retry-after").is_some());

    dns.set("alb.test", 1, &[backend.address.ip()]);
    eventually("the name resolves", async || proxy.get("/").await.status() == 200).await;
    let load = Load::gets(proxy.address, "app.test");
    dns.fail(true);
    let problems = async || proxy.routes().await["problems"].to_string();
    eventually("the failure is reported", async || problems().await.contains("alb.test")).await;
    load.assert_none_failed().await;
}

async fn a_refused_connect_asks_for_the_name_again(driver: Driver) {
    let (dns, [mut old, new]) = (Dns::start().await, Backend::siblings().await);
    dns.set("app.test", 300, &[old.address.ip()]);
    let proxy = driver.start(&by_name(&dns, &format!("dns: app.test, port: {}", old.address.port()))).await;
    assert_eq!(proxy.get("/").await.backend(), old.address);
    dns.set("app.test", 300, &[new.address.ip()]);
    old.kill().await;
    eventually("traffic has moved, long before the TTL ends", async || proxy.get("/").await.status() == 200).await;
    assert_eq!(new.count(), 1);
}

/// Replaces each of two tasks twice under load. As on ECS, a task stops before its record goes.
async fn deploy(driver: Driver, graceful: bool) -> Vec<String> {
    let (dns, mut tasks) = (Dns::start().await, Backend::siblings::<6>().await);
    let ips = tasks.each_ref().map(|task| task.address.ip());
    dns.set("app.test", 1, &ips[..2]);
    let proxy = driver.start(&by_name(&dns, &format!("dns: app.test, port: {}", tasks[0].address.port()))).await;
    let load = Load::mixed(proxy.address, "app.test");
    for old in [0, 2] {
        dns.set("app.test", 1, &ips[old..old + 4]);
        tasks[old + 3].wait_for_requests(1).await;
        for task in &mut tasks[old..old + 2] {
            if graceful {
                task.stop().await
            } else {
                task.kill().await
            }
            load.advance(50).await;
        }
    }
    let failures = load.failures().await;
    let mut posts = HashSet::new();
    for request in tasks.iter().flat_map(Backend::requests).filter(|request| request.method() == "POST") {
        assert!(posts.insert(request.line.clone()), "{} was delivered twice", request.line);
    }
    failures
}

async fn a_deploy_with_graceful_stops_fails_nothing(driver: Driver) {
    assert_eq!(deploy(driver, true).await, [""; 0]);
}

async fn a_deploy_with_kills_fails_no_get_and_repeats_no_post(driver: Driver) {
    let failures = deploy(driver, false).await;
    assert!(failures.iter().all(|failure| failure.starts_with("POST")), "{failures:#?}");
}
