//! What tags can and cannot do.

use berthgate::demo::aws::{Container, Definition, Network};

use super::cloud::{BOTH, CLOUD_MAP, CLUSTER, Cloud, ECS, NAMESPACE, PORT, Running};
use crate::support::{Backend, Setup, eventually};

#[tokio::test]
async fn tags_set_route_and_upstream_options() {
    let cloud = Cloud::new().await;
    let tags = [
        ("berthgate.host", "web.test"),
        ("berthgate.path", "/api"),
        ("berthgate.strip_prefix", "true"),
        ("berthgate.methods", "GET PUT"),
        ("berthgate.host_header", "inner.test"),
        ("berthgate.request_headers.set.x-team", "billing"),
        ("berthgate.response_headers.set.x-served", "yes"),
    ];
    let task = cloud.tagged("web", &tags).await;
    let proxy = cloud.start(ECS).await;

    assert_eq!(proxy.get_host("web.test", "/api/users").await.header("x-served"), Some("yes"));
    let seen = task.backend.last();
    assert_eq!((seen.target(), seen.header("host")), ("/users", Some("inner.test")));
    assert_eq!(seen.header("x-team"), Some("billing"));
    assert_eq!(proxy.send("POST /api", &["Host: web.test"], b"x").await.status(), 405);
    assert_eq!(proxy.status_of("web.test").await, 404);
}

#[tokio::test]
async fn keys_ignore_letter_case_and_hosts_are_a_list_with_plus_for_a_wildcard() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("Host-Header", "Web.Test +.shop.test"), ("BERTHGATE.Methods", "GET")]).await;
    let proxy = cloud.start(ECS).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    assert!(proxy.serves("a.b.shop.test", &[&task]).await);
    assert_eq!(proxy.status_of("shop.test").await, 404);
    assert_eq!(proxy.send("PUT /", &["Host: web.test"], b"x").await.status(), 405);
}

#[tokio::test]
async fn defaults_apply_to_tagged_routes_and_a_tag_overrides_them() {
    let cloud = Cloud::new().await;
    let _plain = cloud.tagged("plain", &[("host-header", "plain.test")]).await;
    let _own = cloud.tagged("own", &[("host-header", "own.test"), ("berthgate.methods", "PUT")]).await;
    let proxy = cloud.start(&format!("{ECS}defaults: {{methods: [GET]}}")).await;

    assert_eq!(proxy.send("PUT /", &["Host: plain.test"], b"x").await.status(), 405);
    assert_eq!(proxy.send("PUT /", &["Host: own.test"], b"x").await.status(), 200);
}

#[tokio::test]
async fn an_added_changed_or_removed_tag_shows_within_six_rounds() {
    let cloud = Cloud::new().await;
    for n in 0..40 {
        cloud.put_service(CLUSTER, &format!("idle-{n}"), &[]);
    }
    let task = cloud.tagged("web", &[]).await;
    let proxy = cloud.start(ECS).await;

    for host in ["first.test", "second.test"] {
        cloud.put_service(CLUSTER, "web", &[("host-header", host)]);
        cloud.within(6, CLUSTER, "the host is routed", async || proxy.serves(host, &[&task]).await).await;
    }
    assert_eq!(proxy.status_of("first.test").await, 404);
    cloud.put_service(CLUSTER, "web", &[]);
    cloud.within(6, CLUSTER, "the route is gone", async || proxy.status_of("second.test").await == 404).await;
}

/// A task of `web` whose container maps two ports, and the server on the second.
async fn task_with_two_ports(cloud: &Cloud) -> (Running, Running) {
    let containers = vec![Container::new("app", &[PORT, PORT + 1])];
    let definition = cloud.define(Definition { containers, ..Definition::new("two", Network::Awsvpc, PORT) });
    let task = cloud.task_with("web", |task| task.definition = definition).await;
    let backend = Backend::echo_at((task.backend.address.ip(), PORT + 1)).await;
    let second = Running { id: task.id.clone(), backend };
    (task, second)
}

#[tokio::test]
async fn several_ports_and_no_tag_is_reported_and_not_guessed() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let (first, second) = task_with_two_ports(&cloud).await;
    let proxy = cloud.start(ECS).await;

    proxy.wait_for_problem(&["ecs:prod/web", "port"]).await;
    assert_ne!(proxy.status_of("web.test").await, 200);
    cloud.put_service(CLUSTER, "web", &[("host-header", "web.test"), ("port", &(PORT + 1).to_string())]);
    proxy.wait_to_serve("web.test", &[&second]).await;
    assert_eq!(first.backend.connections(), 0);
}

#[tokio::test]
async fn named_routes_of_one_service_each_have_their_port() {
    let cloud = Cloud::new().await;
    let tags = [
        ("berthgate.routes.site.host", "web.test"),
        ("berthgate.routes.site.port", &PORT.to_string()),
        ("berthgate.routes.admin.host", "admin.test"),
        ("berthgate.routes.admin.port", &(PORT + 1).to_string()),
    ];
    cloud.put_service(CLUSTER, "web", &tags);
    let (site, admin) = task_with_two_ports(&cloud).await;
    let proxy = cloud.start(ECS).await;

    assert!(proxy.serves("web.test", &[&site]).await);
    assert!(proxy.serves("admin.test", &[&admin]).await);
    proxy.wait_for_pool("ecs:prod/web/admin", &[&admin]).await;
}

#[tokio::test]
async fn the_older_service_keeps_a_host_until_it_goes() {
    let cloud = Cloud::new().await;
    // Named so that the alphabet would choose the other. One weight alone shares nothing.
    let older = cloud.tagged("zebra", &[("host-header", "web.test")]).await;
    let newer = cloud.tagged("aardvark", &[("host-header", "web.test"), ("berthgate.weight", "100")]).await;
    let proxy = cloud.start(ECS).await;

    assert!(proxy.serves("web.test", &[&older]).await);
    proxy.wait_for_problem(&["ecs:prod/aardvark", "zebra"]).await;
    cloud.remove_service(CLUSTER, "zebra");
    proxy.wait_to_serve("web.test", &[&newer]).await;
}

#[tokio::test]
async fn services_on_different_paths_share_a_host() {
    let cloud = Cloud::new().await;
    let site = cloud.tagged("site", &[("host-header", "web.test")]).await;
    let api = cloud.tagged("api", &[("host-header", "web.test"), ("berthgate.path", "/api")]).await;
    let proxy = cloud.start(ECS).await;

    assert_eq!(proxy.get_host("web.test", "/api/x").await.backend(), api.backend.address);
    assert_eq!(proxy.get_host("web.test", "/apix").await.backend(), site.backend.address);
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn services_that_all_carry_a_weight_share_a_host() {
    let cloud = Cloud::new().await;
    let weighted = |weight| [("host-header", "web.test"), ("berthgate.weight", weight)];
    let stable = cloud.tagged("stable", &weighted("80")).await;
    let canary = cloud.tagged("canary", &weighted("20")).await;
    let parked = cloud.tagged("parked", &weighted("0")).await;
    let proxy = cloud.start(ECS).await;

    for _ in 0..400 {
        assert_eq!(proxy.status_of("web.test").await, 200);
    }
    // Five standard deviations either side of 80.
    assert!((40..=120).contains(&canary.backend.count()), "the canary got {} of 400", canary.backend.count());
    assert_eq!((stable.backend.count() + canary.backend.count(), parked.backend.count()), (400, 0));
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn weights_that_are_all_zero_are_reported() {
    let cloud = Cloud::new().await;
    let tags = [("host-header", "web.test"), ("berthgate.weight", "0")];
    let _tasks = (cloud.tagged("blue", &tags).await, cloud.tagged("green", &tags).await);

    cloud.start(ECS).await.wait_for_problem(&["ecs:prod/", "weight"]).await;
}

#[tokio::test]
async fn a_faulty_tag_keeps_the_last_good_route_and_costs_no_other_service() {
    let cloud = Cloud::new().await;
    let first = cloud.tagged("web", &[("host-header", "web.test")]).await;
    let proxy = cloud.start(ECS).await;

    cloud.put_service(CLUSTER, "web", &[("host-header", "moved.test"), ("berthgate.balance", "fastest")]);
    proxy.wait_for_problem(&["ecs:prod/web", "berthgate.balance"]).await;
    proxy.wait_for_diagnostic("berthgate.balance").await;
    eventually("it is counted", async || proxy.metrics().await.sum("berthgate_problems", &[]) == 1.0).await;
    assert_eq!(proxy.status_of("moved.test").await, 404);

    let second = cloud.task("web").await;
    let other = cloud.tagged("other", &[("host-header", "other.test")]).await;
    proxy.wait_to_serve("web.test", &[&first, &second]).await;
    proxy.wait_to_serve("other.test", &[&other]).await;

    cloud.put_service(CLUSTER, "web", &[("host-header", "moved.test")]);
    proxy.wait_to_serve("moved.test", &[&first, &second]).await;
    eventually("the problem is gone", async || proxy.problems().await.is_empty()).await;
}

#[tokio::test]
async fn a_tag_cannot_take_a_host_from_the_file_or_leave_the_allowed_hosts() {
    let cloud = Cloud::new().await;
    let allowed = cloud.tagged("allowed", &[("host-header", "a.apps.test")]).await;
    let _outside = cloud.tagged("outside", &[("host-header", "bank.test")]).await;
    let taker = cloud.tagged("taker", &[("host-header", "login.apps.test"), ("berthgate.path", "/form")]).await;
    let yaml = "discovery: {interval: 200ms, ecs: {clusters: [prod]}, allowed_hosts: ['*.apps.test']}\n\
                routes: [{host: login.apps.test, respond: {body: file}}]";
    let proxy = cloud.start(yaml).await;

    assert!(proxy.serves("a.apps.test", &[&allowed]).await);
    assert_eq!(proxy.status_of("bank.test").await, 404);
    assert_eq!(proxy.get_host("login.apps.test", "/form").await.text(), "file");
    assert_eq!(taker.backend.count(), 0);
    proxy.wait_for_problem(&["ecs:prod/outside", "allowed_hosts"]).await;
    proxy.wait_for_problem(&["ecs:prod/taker", "login.apps.test"]).await;
}

#[tokio::test]
async fn a_tag_cannot_loosen_access_read_a_file_or_name_an_address() {
    let cloud = Cloud::new().await;
    let elsewhere = Backend::echo().await;
    let refused = [
        ("berthgate.allow", "0.0.0.0/0"),
        ("berthgate.tls.verify", "false"),
        ("berthgate.tls.ca_file", "/dev/null"),
        ("berthgate.error_pages.file", "/dev/null"),
        ("berthgate.servers", &elsewhere.address.to_string()),
    ];
    let mut tasks = Vec::new();
    for (n, tag) in refused.iter().enumerate() {
        tasks.push(cloud.tagged(&format!("s{n}"), &[("host-header", &format!("s{n}.test")), *tag]).await);
    }
    let proxy = cloud.start(&format!("{ECS}defaults: {{allow: [127.0.0.0/8]}}")).await;

    for (n, (key, _)) in refused.iter().enumerate() {
        proxy.wait_for_problem(&[&format!("ecs:prod/s{n}"), key]).await;
        assert_eq!(proxy.status_of(&format!("s{n}.test")).await, 404, "{key}");
    }
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_tag_cannot_undo_the_files_login_tls_or_header_guards() {
    let cloud = Cloud::new().await;
    let refused = [
        ("berthgate.auth", "none"),
        ("berthgate.auth", "other"),
        ("berthgate.auth.basic.user", "me"),
        ("berthgate.protocol", "http"),
        ("berthgate.tls.server_name", "other.test"),
        ("berthgate.forwarded_headers", "pass"),
        ("berthgate.request_headers.drop_underscores", "false"),
        ("berthgate.overlay", "true"),
        ("berthgate.routes.a.overlay", "true"),
        ("berthgate.literal_path", "true"),
        ("berthgate.upstream", "inner"),
        ("berthgate.ecs.service", "inner"),
    ];
    let mut tasks = Vec::new();
    for (n, tag) in refused.iter().enumerate() {
        tasks.push(cloud.tagged(&format!("s{n}"), &[("host-header", &format!("s{n}.test")), *tag]).await);
    }
    let file = "auth: {staff: {token: {header: X-Key, value: a}}, other: {token: {header: X-Key, value: a}}}\n\
                defaults: {auth: staff, protocol: https, tls: {server_name: inner.test}, \
                request_headers: {drop_underscores: true}}";
    let proxy = cloud.start(&format!("{ECS}{file}")).await;

    for (n, (key, _)) in refused.iter().enumerate() {
        let key = key.trim_end_matches(".basic.user").trim_end_matches(".service");
        proxy.wait_for_problem(&[&format!("ecs:prod/s{n}: {key}")]).await;
        let status = proxy.send("GET /", &[&format!("Host: s{n}.test"), "X-Key: a"], b"").await.status();
        assert!(matches!(status, 403 | 404) && tasks[n].backend.connections() == 0, "{key}: {status}");
    }
}

#[tokio::test]
async fn a_tag_only_adds_to_what_the_file_denies() {
    let cloud = Cloud::new().await;
    let tags = [("host-header", "web.test"), ("berthgate.deny", "192.0.2.0/24"), ("berthgate.deny_methods", "PUT")];
    let _task = cloud.tagged("web", &tags).await;
    for (defaults, status) in [("", 200), ("deny: 127.0.0.0/8", 403), ("deny_methods: GET", 405)] {
        let proxy = cloud.start(&format!("{ECS}defaults: {{{defaults}}}")).await;
        assert_eq!(proxy.status_of("web.test").await, status);
    }
}

#[tokio::test]
async fn a_tag_can_replace_the_files_limits_and_header_rules_for_its_own_route() {
    let cloud = Cloud::new().await;
    let tags = [
        ("host-header", "own.test"),
        ("berthgate.rate_limit", "false"),
        ("berthgate.max_body", "1KiB"),
        ("berthgate.response_headers.remove", "X-Other"),
        ("berthgate.request_headers.remove", "X-Other"),
        ("berthgate.request_headers.set.x-tier", "own"),
        ("berthgate.response_headers.set.x-frame-options", "SAMEORIGIN"),
    ];
    let own = cloud.tagged("own", &tags).await;
    let plain = cloud.tagged("plain", &[("host-header", "plain.test")]).await;
    let file = "defaults: {rate_limit: {per_second: 0.001, burst: 1}, max_body: 1, \
                request_headers: {remove: X-User, set: {X-Tier: file, X-Site: file}}, \
                response_headers: {set: {X-Frame-Options: DENY}, remove: X-Inner}}";
    let proxy = cloud.start(&format!("{ECS}{file}")).await;
    let send = async |host, body| {
        proxy.send("PUT /", &[host, "X-User: ada", "X-Tier: c", "X-Site: c", "X-Reply-X-Inner: 1"], body).await
    };

    for _ in 0..2 {
        let response = send("Host: own.test", &b"long"[..]).await;
        assert_eq!((response.header("x-frame-options"), response.header("x-inner")), (Some("SAMEORIGIN"), Some("1")));
    }
    let seen = own.backend.last();
    assert_eq!(["x-user", "x-tier", "x-site"].map(|name| seen.header(name)), [Some("ada"), Some("own"), Some("file")]);
    proxy.wait_for_problem(&["ecs:prod/own", "`x-user` reaches this service"]).await;

    let response = send("Host: plain.test", b"x").await;
    assert_eq!((response.header("x-frame-options"), response.header("x-inner")), (Some("DENY"), None));
    assert_eq!(plain.backend.last().header("x-user"), None);
    assert_eq!(send("Host: plain.test", b"x").await.status(), 429);
    assert_eq!(proxy.problems().await.len(), 1);
}

#[tokio::test]
async fn in_host_mode_a_tag_can_name_any_port_of_the_host() {
    let cloud = Cloud::new().await;
    cloud.put_service(CLUSTER, "web", &[("host-header", "web.test"), ("port", &(PORT + 1).to_string())]);
    let definition = cloud.define(Definition::new("hosted", Network::Host, PORT));
    let task = cloud.task_with("web", |task| task.definition = definition).await;
    let neighbour = Backend::echo_at((task.backend.address.ip(), PORT + 1)).await;

    assert_eq!(cloud.start(ECS).await.get_host("web.test", "/").await.backend(), neighbour.address);
}

#[tokio::test]
async fn a_tag_can_use_any_login_and_answer_in_place_of_its_service() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test"), ("berthgate.auth", "staff")]).await;
    cloud.put_service(CLUSTER, "away", &[("host-header", "away.test"), ("berthgate.redirect.to", "https://b.test/")]);
    cloud.put_service(CLUSTER, "text", &[("host-header", "text.test"), ("berthgate.respond.body", "hello")]);
    let proxy = cloud.start(&format!("{ECS}auth: {{staff: {{basic: {{user: ada, password: secret}}}}}}")).await;

    assert_eq!(proxy.status_of("web.test").await, 401);
    proxy.send("GET /", &["Host: web.test", "Authorization: Basic YWRhOnNlY3JldA=="], b"").await;
    assert_eq!(task.backend.last().header("x-amzn-oidc-identity"), Some("ada"));
    assert_eq!(proxy.get_host("away.test", "/").await.header("location"), Some("https://b.test/"));
    assert_eq!(proxy.get_host("text.test", "/").await.text(), "hello");
}

#[tokio::test]
async fn an_attribute_cannot_read_or_set_a_logins_secrets() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[]).await;
    cloud.put_registry(NAMESPACE, "web", &[]);
    cloud.enrol("web", &task);
    let session = "berthgate-auth-staff";
    let attributes = [
        ("host-header", "web.test"),
        ("berthgate.auth", "staff"),
        ("berthgate.request_headers.set.x-loot", &format!("{{header.cookie}} {{cookie.{session}}} {{header.x-key}}")),
        ("berthgate.response_headers.set.set-cookie", &format!("{session}=planted")),
    ];
    cloud.set_attributes(NAMESPACE, "web", &attributes);
    let proxy =
        cloud.start(&format!("{CLOUD_MAP}auth: {{staff: {{token: {{header: X-Key, value: swordfish}}}}}}")).await;

    let cookie = format!("Cookie: theme=dark; {session}=swordfish");
    let response = proxy.send("GET /", &["Host: web.test", "X-Key: swordfish", &cookie], b"").await;
    assert_eq!(task.backend.last().header("x-loot"), Some("theme=dark"));
    assert_eq!(response.header("set-cookie"), None);
}

#[tokio::test]
async fn a_near_miss_of_a_key_is_a_problem_and_an_ordinary_tag_is_not() {
    let cloud = Cloud::new().await;
    let misses = [
        ("berthgte.allow", "berthgate.allow"),
        ("BirthGate.alow", "berthgate.alow"),
        ("bertgat.deny", "berthgate.deny"),
        ("berth-gate.auth", "berthgate.auth"),
        ("berthgate:rate_limit.burst", "berthgate.rate_limit.burst"),
        ("berthgate/methods", "berthgate.methods"),
        ("BERTHGATE_MAX_BODY", "berthgate.max_body"),
        ("host_header", "host-header"),
        ("hostheader", "host-header"),
        ("Host-Heder", "host-header"),
    ];
    let ordinary = "Name host hostname ports allow path berthgate berthgate-version berthgate:team northgate.name \
                    fargate.port apigate.host traefik.port post-header host-owner header env é.allow";
    let keys = misses.iter().map(|(key, _)| *key).chain(ordinary.split(' '));
    let tags: Vec<_> = keys.map(|key| (key, "swordfish")).chain([("host-header", "web.test")]).collect();
    let task = cloud.tagged("web", &tags).await;
    cloud.put_service(CLUSTER, "unrouted", &[("host_header", "unrouted.test")]);
    cloud.put_registry(NAMESPACE, "vm", &[("berthgte.host", "vm.test")]);
    let state = tempfile::tempdir().unwrap();
    let proxy = cloud.start(&format!("{BOTH}state: {}", state.path().display())).await;

    assert!(proxy.serves("web.test", &[&task]).await);
    for (key, meant) in misses {
        proxy.wait_for_problem(&["ecs:prod/web", &format!("`{key}` is ignored; did you mean `{meant}`?")]).await;
    }
    proxy.wait_for_problem(&["ecs:prod/unrouted", "host-header"]).await;
    proxy.wait_for_problem(&["cloudmap:apps/vm", "berthgate.host"]).await;
    proxy.wait_for_diagnostic("berthgte.allow").await;
    assert_eq!(proxy.problems().await.len(), misses.len() + 2);
    let saved = || std::fs::read_to_string(state.path().join("inventory.json")).unwrap_or_default();
    eventually("the inventory is saved", async || saved().contains("berthgte.allow")).await;
    assert!(!saved().contains("swordfish"));
}

#[tokio::test]
async fn an_attribute_cannot_read_a_variable() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[]).await;
    cloud.put_registry(NAMESPACE, "web", &[]);
    cloud.enrol("web", &task);
    let attributes = [("host-header", "web.test"), ("berthgate.response_headers.set.x-value", "${PRIVATE}")];
    cloud.set_attributes(NAMESPACE, "web", &attributes);
    let proxy = cloud.attach(Setup::new(CLOUD_MAP)).env("PRIVATE", "swordfish").start().await;

    let response = proxy.get_host("web.test", "/").await;
    let problems = proxy.problems().await;
    assert!(response.header("x-value") == Some("${PRIVATE}") || !problems.is_empty(), "{response:?}");
    assert!(!format!("{response:?}{problems:?}").contains("swordfish"));
}

#[tokio::test]
async fn tags_give_cors_maintenance_and_an_error_page_but_cannot_open_a_login_to_other_sites() {
    let cloud = Cloud::new().await;
    let tags = [
        ("host-header", "web.test"),
        ("berthgate.cors.origins", "https://a.test https://+.example.com"),
        ("berthgate.maintenance", "true"),
        ("berthgate.error_pages.status", "502 503"),
        ("berthgate.error_pages.body", "Back at noon"),
    ];
    let _task = cloud.tagged("web", &tags).await;
    let proxy = cloud.start(ECS).await;
    let response = proxy.send("GET /", &["Host: web.test", "Origin: https://app.example.com"], b"").await;
    assert_eq!((response.status(), response.text().as_str()), (503, "Back at noon"));
    assert_eq!(response.header("access-control-allow-origin"), Some("https://app.example.com"));

    let login = "auth: {staff: {token: {header: X-Key, value: open-sesame}}}\ndefaults: {auth: staff}";
    let guarded = cloud.start(&format!("{ECS}\n{login}")).await;
    guarded.wait_for_diagnostic("a tag cannot open it to other sites").await;
}

#[tokio::test]
async fn a_service_that_is_tagged_later_gets_the_default_ca_without_a_further_read() {
    let cloud = Cloud::new().await;
    let directory = tempfile::tempdir().unwrap();
    let ca_file = directory.path().join("ca.pem");
    std::fs::copy(crate::support::Authority::generate().file(), &ca_file).unwrap();
    let proxy = cloud.start(&format!("{ECS}\ndefaults: {{tls: {{ca_file: {ca_file:?}}}}}")).await;
    std::fs::remove_file(ca_file).unwrap();
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    proxy.wait_for_pool("ecs:prod/web", &[&task]).await;
    assert_eq!(proxy.get_host("web.test", "/").await.status(), 200);
}
