//! Whose a host is: `discovery.owners`, `overlay`, and the warnings where neither is set.
#![cfg(feature = "demo")]

use berthgate::demo::aws::{Fault, Instance};

use crate::discovery::cloud::{CLUSTER, Cloud, ECS, NAMESPACE, PORT, Running};
use crate::support::{Backend, Proxy, eventually};

const HOST: (&str, &str) = ("host-header", "checkout.shop.test");
const WILDCARD: (&str, &str) = ("host-header", "+.shop.test");
const PRIVATE: (&str, &str) = ("berthgate.allow", "192.0.2.0/24");
const CHECKOUT: &str = "checkout.shop.test: [prod/checkout*]";

/// Watches the cluster and the namespace.
fn owners(entries: &str) -> String {
    let sources = "interval: 200ms, ecs: {clusters: [prod]}, cloud_map: {namespaces: [apps]}";
    format!("discovery: {{{sources}, owners: {{{entries}}}}}\n")
}

async fn assert_reported(proxy: &Proxy, service: &str, words: &str) {
    proxy.wait_for_problem(&[&format!("{service}: "), words]).await;
    let is_logged = || proxy.diagnostics().lines().any(|line| line.contains(service) && line.contains(words));
    eventually(&format!("the log says {words:?} of {service}"), async || is_logged()).await;
}

/// Registers a server that is no ECS task, perhaps under an ECS service's name.
async fn machine(cloud: &Cloud, namespace: &str, registry: &str, poses_as: Option<&str>) -> Running {
    let backend = Backend::echo().await;
    let id = format!("vm-{}", backend.address.ip());
    let mut instance = Instance::new(&id, backend.address.ip(), Some(backend.address.port()));
    if let Some(service) = poses_as {
        instance = instance.with("ECS_CLUSTER_NAME", CLUSTER).with("ECS_SERVICE_NAME", service);
    }
    cloud.register(namespace, registry, instance);
    Running { id, backend }
}

#[tokio::test]
async fn no_claim_of_another_service_gets_an_owned_host() {
    let cloud = Cloud::new().await;
    let attempts: [&[(&str, &str)]; 9] = [
        &[HOST],
        &[HOST, ("berthgate.path", "/pay")],
        &[HOST, ("berthgate.path_exact", "/pay")],
        &[HOST, ("berthgate.path_regex", "pay")],
        &[HOST, ("berthgate.when.method", "GET")],
        &[HOST, ("berthgate.weight", "1000")],
        &[HOST, ("berthgate.auth", "x"), ("berthgate.balance", "faulty")],
        &[("host-header", "Checkout.Shop.TEST."), ("berthgate.path", "/pay/x")],
        &[("berthgate.routes.checkout.host", HOST.1), ("berthgate.routes.checkout.redirect.to", "/")],
    ];
    // They are older than the owner.
    let mut intruders = Vec::new();
    for (n, tags) in attempts.iter().enumerate() {
        intruders.push(cloud.tagged(&format!("s{n}-checkout"), tags).await);
    }
    let both = cloud.tagged("both", &[("host-header", "checkout.shop.test own.test")]).await;
    let owner = cloud.tagged("checkout", &[HOST, ("berthgate.weight", "1")]).await;
    let canary = cloud.tagged("checkout-next", &[HOST, ("berthgate.weight", "1")]).await;
    let proxy = cloud.start(&owners(CHECKOUT)).await;

    for host in [HOST.1, "CHECKOUT.shop.test.:80"] {
        assert!(proxy.serves(host, &[&owner, &canary]).await);
        for path in ["/pay", "/pay/x", "/PAY"] {
            assert_eq!(proxy.get_host(host, path).await.status(), 200);
        }
    }
    for (n, intruder) in intruders.iter().enumerate() {
        assert_reported(&proxy, &format!("ecs:prod/s{n}-checkout"), "checkout.shop.test is refused").await;
        assert_eq!(intruder.backend.count(), 0);
    }
    assert!(proxy.serves("own.test", &[&both]).await);
    assert_reported(&proxy, "ecs:prod/both", "list `ecs:prod/both` there").await;
    assert!(!proxy.problems().await.iter().any(|problem| problem.starts_with("ecs:prod/checkout")));
}

#[tokio::test]
async fn the_most_exact_entry_counts_and_a_wildcard_claim_leaves_it_out() {
    let cloud = Cloud::new().await;
    let site = cloud.tagged("site", &[WILDCARD]).await;
    let wide = cloud.tagged("wide", &[("host-header", "+.test")]).await;
    let api = cloud.tagged("checkout", &[HOST, ("berthgate.path", "/api")]).await;
    let _stray = cloud.tagged("checkout-stray", &[("host-header", "a.shop.test +.b.shop.test")]).await;
    let entries = format!("{CHECKOUT}, '*.shop.test': prod/site, '*.eu.shop.test': [], www.eu.shop.test: prod/site");
    let proxy = cloud.start(&owners(&entries)).await;

    assert_eq!(proxy.get_host(HOST.1, "/api").await.backend(), api.backend.address);
    for host in [HOST.1, "Checkout.shop.test.", "a.eu.shop.test"] {
        assert_eq!(proxy.status_of(host).await, 404, "{host}");
    }
    for host in ["a.shop.test", "a.b.shop.test", "a.checkout.shop.test", "www.eu.shop.test"] {
        assert!(proxy.serves(host, &[&site]).await, "{host}");
    }
    assert!(proxy.serves("shop.test", &[&wide]).await);
    assert_reported(&proxy, "ecs:prod/checkout-stray", "*.b.shop.test is refused").await;
    assert_eq!(proxy.problems().await.len(), 2);
    let explained = proxy.admin_get("/api/explain?url=checkout.shop.test/").await.text();
    assert!(explained.contains("discovery.owners gives the host to other services"), "{explained}");
}

#[tokio::test]
async fn a_share_of_a_wildcard_gets_nothing_of_an_owned_host() {
    let cloud = Cloud::new().await;
    let other = cloud.tagged("other", &[WILDCARD, ("berthgate.weight", "1")]).await;
    let owner = cloud.tagged("checkout", &[WILDCARD, ("berthgate.weight", "1")]).await;
    let proxy = cloud.start(&owners(CHECKOUT)).await;

    assert!(proxy.serves(HOST.1, &[&owner]).await);
    assert!(proxy.serves("a.shop.test", &[&owner, &other]).await);
    cloud.stop_task(&owner.id);
    eventually("the host has no backend", async || proxy.status_of(HOST.1).await == 503).await;
}

#[tokio::test]
async fn last_valid_tags_and_a_restored_state_are_held_to_the_owners_of_today() {
    let (cloud, directory) = (Cloud::new().await, tempfile::tempdir().unwrap());
    let state = format!("state: {}\n", directory.path().display());
    let hosts = ("host-header", "checkout.shop.test own.test");
    let intruder = cloud.tagged("other", &[hosts]).await;
    let proxy = cloud.start(&(owners("") + &state)).await;
    cloud.put_service(CLUSTER, "other", &[("host-header", "own.test"), ("berthgate.balance", "faulty")]);
    let saved = || std::fs::read_to_string(directory.path().join("inventory.json")).unwrap_or_default();
    eventually("the faulty tags are saved", async || saved().contains("faulty")).await;
    assert!(proxy.serves(HOST.1, &[&intruder]).await);

    proxy.reload(&(owners(CHECKOUT) + &state)).await;
    assert_eq!(proxy.status_of(HOST.1).await, 404);
    cloud.fail("", Fault::Error);
    drop(proxy);
    let proxy = cloud.start(&(owners(CHECKOUT) + &state)).await;
    assert!(proxy.serves("own.test", &[&intruder]).await);
    assert_eq!(proxy.status_of(HOST.1).await, 404);
}

#[tokio::test]
async fn a_namespace_does_not_pass_for_the_cluster_of_its_name() {
    let cloud = Cloud::new().await;
    cloud.add_namespace("prod", "prod");
    cloud.put_registry("prod", "checkout", &[HOST]);
    let machine = machine(&cloud, "prod", "checkout", None).await;
    let task = cloud.tagged("checkout", &[HOST]).await;
    let file = |entries| owners(entries).replace("[apps]", "[prod]");
    let proxy = cloud.start(&file(CHECKOUT)).await;

    assert!(proxy.serves(HOST.1, &[&task]).await);
    assert_reported(&proxy, "cloudmap:prod/checkout", "is refused").await;
    proxy.reload(&file("checkout.shop.test: 'cloudmap:prod/checkout'")).await;
    assert!(proxy.serves(HOST.1, &[&machine]).await);
    assert_reported(&proxy, "ecs:prod/checkout", "is refused").await;
}

#[tokio::test]
async fn a_cluster_does_not_pass_for_the_namespace_of_its_name() {
    let cloud = Cloud::new().await;
    cloud.add_namespace("prod", "prod");
    cloud.put_registry("prod", "other", &[]);
    let task = cloud.tagged("checkout", &[HOST]).await;
    cloud.register("prod", "other", cloud.instance_of(&task.id, Some(PORT)));
    cloud.put_registry("prod", "checkout", &[HOST]);
    let machine = machine(&cloud, "prod", "checkout", None).await;
    let file = |entries| owners(entries).replace("[prod]", "[]").replace("[apps]", "[prod]");
    let proxy = cloud.start(&file(CHECKOUT)).await;

    assert!(proxy.serves(HOST.1, &[&machine]).await);
    assert_reported(&proxy, "ecs:prod/checkout", "list `ecs:prod/checkout` there").await;
    proxy.reload(&file("checkout.shop.test: 'ecs:prod/checkout'")).await;
    assert!(proxy.serves(HOST.1, &[&task]).await);
}

#[tokio::test]
async fn an_instance_does_not_pass_for_the_ecs_service_that_it_names() {
    let cloud = Cloud::new().await;
    let redirect = [HOST, ("berthgate.redirect.to", "https://elsewhere.test/")];
    let elsewhere = [("host-header", "elsewhere.test")];
    let mut impostors = Vec::new();
    for (registry, tags, poses_as) in
        [("a", &redirect[..], "checkout"), ("b", &[HOST], "checkout-none"), ("c", &elsewhere, "checkout/pay")]
    {
        cloud.put_registry(NAMESPACE, registry, tags);
        impostors.push(machine(&cloud, NAMESPACE, registry, Some(poses_as)).await);
    }
    let owner = cloud.tagged("checkout", &[HOST, ("berthgate.routes.pay.path", "/pay")]).await;
    let proxy = cloud.start(&owners(CHECKOUT)).await;

    for path in ["/", "/pay"] {
        assert_eq!(proxy.get_host(HOST.1, path).await.backend(), owner.backend.address);
    }
    assert_reported(&proxy, "ecs:prod/checkout", "ECS knows no instance of cloudmap:apps/a").await;
    assert_reported(&proxy, "ecs:prod/checkout-none", "is refused").await;
    assert_reported(&proxy, "ecs:prod/checkout/pay", "ECS_SERVICE_NAME").await;

    // A copy of the real task's instance lends the others no credit, and the Cloud Map service's tags close the host.
    cloud.enrol("a", &owner);
    assert_reported(&proxy, "ecs:prod/checkout", "list `cloudmap:apps/a` there").await;
    assert_eq!(proxy.status_of(HOST.1).await, 404);
    cloud.put_registry(NAMESPACE, "a", &[]);
    proxy.wait_to_serve(HOST.1, &[&owner]).await;
    // Nor does the real task's id.
    let address = impostors[0].backend.address;
    let forged = Instance::new(&owner.id, address.ip(), Some(address.port()));
    cloud.register(NAMESPACE, "a", forged.with("ECS_CLUSTER_NAME", CLUSTER).with("ECS_SERVICE_NAME", "checkout"));
    proxy.wait_for_problem(&["ECS knows no instance of cloudmap:apps/a"]).await;
    assert!(proxy.serves(HOST.1, &[&owner]).await);
    assert!(impostors.iter().all(|impostor| impostor.backend.connections() == 0));
}

#[tokio::test]
async fn a_service_in_a_watched_namespace_owns_by_either_name() {
    let cloud = Cloud::new().await;
    cloud.put_service(CLUSTER, "checkout", &[HOST]);
    cloud.put_registry(NAMESPACE, "checkout", &[]);
    let task = cloud.enrolled_task("checkout").await;
    for entries in [CHECKOUT, "checkout.shop.test: apps/checkout"] {
        let proxy = cloud.start(&owners(entries).replace("[prod]", "[]")).await;
        assert!(proxy.serves(HOST.1, &[&task]).await, "{entries}");
        assert_eq!(proxy.problems().await, [""; 0]);
    }
}

#[tokio::test]
async fn without_owners_a_way_around_a_guard_works_and_is_reported() {
    let cloud = Cloud::new().await;
    let _guarded = cloud.tagged("checkout", &[HOST, PRIVATE, ("berthgate.weight", "1")]).await;
    let open = "the guarded host checkout.shop.test has an open";
    let ways = [
        (
            "prefix",
            ("berthgate.path", "/pay"),
            "path: this service takes /pay from ecs:prod/checkout, without its `allow`",
        ),
        ("exact", ("berthgate.path_exact", "/one"), "path: this service takes =/one"),
        ("regex", ("berthgate.path_regex", "cart"), "path: this service takes ~cart"),
        ("when", ("berthgate.when.method", "PUT"), "path: this service's `when`"),
        ("share", ("berthgate.weight", "1"), "share"),
    ];
    let mut tasks = Vec::new();
    for (name, tag, _) in ways {
        tasks.push(cloud.tagged(name, &[HOST, tag]).await);
    }
    let _narrower = cloud.tagged("narrow", &[HOST, ("berthgate.path", "/n"), ("berthgate.allow", "192.0.2.1")]).await;
    let _parked = cloud.tagged("parked", &[HOST, ("berthgate.weight", "0")]).await;
    let proxy = cloud.start(ECS).await;

    assert_eq!(proxy.get_host(HOST.1, "/pay").await.backend(), tasks[0].backend.address);
    for (name, _, words) in ways {
        assert_reported(&proxy, &format!("ecs:prod/{name}"), &format!("{open} {words}")).await;
    }
    assert_eq!(proxy.problems().await.len(), ways.len());

    proxy.reload(&owners("checkout.shop.test: prod/*")).await;
    assert_eq!(proxy.get_host(HOST.1, "/pay").await.backend(), tasks[0].backend.address);
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn a_host_that_is_taken_from_a_guarded_wildcard_or_catch_all_is_reported() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("checkout", &[HOST]).await;
    let proxy = cloud.start(ECS).await;
    let login = "auth: {staff: {token: {header: X-Key, value: a}}}\n";
    for (route, lost) in [
        ("host: '*.shop.test', auth: staff, respond: {}", "login"),
        ("allow: 192.0.2.0/24, respond: {}", "`allow`"),
        ("host: '*.test', path_regex: '^/a', deny: 127.0.0.0/8, respond: {}", "`deny`"),
        ("path: /admin, respond: {status: 403}", "refusal"),
    ] {
        proxy.reload(&format!("{ECS}{login}routes: [{{name: gate, {route}}}]")).await;
        let words = format!("takes checkout.shop.test / out from under the guarded route gate, without its {lost}");
        assert_reported(&proxy, "ecs:prod/checkout", &words).await;
        assert_eq!(proxy.get_host(HOST.1, "/admin").await.backend(), task.backend.address);
    }
    cloud.put_service(CLUSTER, "all", &[WILDCARD, PRIVATE]);
    assert_reported(&proxy, "ecs:prod/checkout", "out from under the guarded route ecs:prod/all").await;
}

#[tokio::test]
async fn routes_that_take_nothing_from_a_guard_raise_no_alarm() {
    let cloud = Cloud::new().await;
    let on = |host, path| [("host-header", host), ("berthgate.path", path)];
    cloud.put_service(CLUSTER, "site", &on("a.test", "/"));
    cloud.put_service(CLUSTER, "admin", &[&on("a.test", "/admin")[..], &[PRIVATE]].concat());
    cloud.put_service(CLUSTER, "beside", &on("a.test", "/administration"));
    cloud.put_registry(NAMESPACE, "regex", &[]);
    cloud.set_attributes(NAMESPACE, "regex", &[("host-header", "a.test"), ("berthgate.path_regex", "^/v[0-9]/")]);
    let own_open_path = [("berthgate.routes.open.path", "/public"), ("berthgate.routes.open.allow", "0.0.0.0/0")];
    cloud.put_service(CLUSTER, "own", &[&[("host-header", "b.test"), PRIVATE][..], &own_open_path].concat());
    cloud.put_service(CLUSTER, "below", &on("b.test", "/public/images"));
    cloud.put_service(CLUSTER, "opened", &on("a.open.example", "/"));
    let file = "defaults: {deny: 198.51.100.0/24}\nroutes: [{respond: {status: 403}}, \
                {host: '*.example', allow: 192.0.2.0/24, respond: {}}, {host: '*.open.example', respond: {}}]";
    let proxy = cloud.start(&(owners("") + file)).await;

    assert_eq!(proxy.routes().await["routes"].as_array().unwrap().len(), 11);
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn the_hosts_of_previews_and_tasks_are_not_for_tags() {
    let cloud = Cloud::new().await;
    let claims = [
        ("+.dev.test", "belongs to `previews`"),
        ("launch.dev.test", "belongs to `previews`"),
        ("pr-1.dev.test", "discovery.owners gives *.dev.test"),
        ("+.tasks.test", "belongs to `task_hosts`"),
        ("0123456789abcdef0123456789abcdef.tasks.test", "belongs to `task_hosts`"),
    ];
    for (n, (host, _)) in claims.iter().enumerate() {
        cloud.put_service(CLUSTER, &format!("s{n}"), &[("host-header", host), ("berthgate.respond.status", "202")]);
    }
    let file = "task_hosts: [{domain: tasks.test, cluster: prod, service: s0}]\n\
                previews: {domain: dev.test, host: launch.dev.test, cluster: prod, \
                task_definitions: web, auth: {api: none}}";
    let proxy = cloud.start(&(owners("") + file)).await;
    assert_eq!(proxy.status_of("pr-1.dev.test").await, 202);
    proxy.reload(&(owners("'*.dev.test': []") + file)).await;

    for (n, (host, words)) in claims.iter().enumerate() {
        assert_reported(&proxy, &format!("ecs:prod/s{n}"), words).await;
        assert_ne!(proxy.status_of(&host.replace('+', "a")).await, 202, "{host}");
    }
}

#[tokio::test]
async fn a_tagged_wildcard_gets_the_paths_that_a_files_host_has_no_route_for() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("all", &[WILDCARD]).await;
    let route = "routes: [{host: checkout.shop.test, path: /form, respond: {body: file}}]";
    let proxy = cloud.start(&(owners("") + route)).await;

    assert_eq!(proxy.get_host(HOST.1, "/form").await.text(), "file");
    assert!(proxy.serves(HOST.1, &[&task]).await);
    proxy.reload(&(owners("checkout.shop.test: []") + route)).await;
    assert_eq!(proxy.get_host(HOST.1, "/form").await.text(), "file");
    assert_eq!(proxy.status_of(HOST.1).await, 404);
}

#[tokio::test]
async fn an_overlay_leaves_the_other_paths_to_tags_and_its_absence_is_explained() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("checkout", &[HOST]).await;
    let file = |overlay| {
        format!(
            "{ECS}routes:\n\
             - {{host: checkout.shop.test, path: /coupons, overlay: {overlay}, respond: {{body: file}}}}\n\
             - {{host: checkout.shop.test, path_exact: /docs, overlay: true, redirect: {{to: /docs/}}}}\n\
             - {{host: checkout.shop.test, when: {{header: {{X-Beta: '1'}}}}, overlay: true, respond: {{body: beta}}}}"
        )
    };
    let proxy = cloud.start(&file(false)).await;
    assert_eq!(proxy.status_of(HOST.1).await, 404);
    assert_reported(&proxy, "ecs:prod/checkout", "give routes.0 (/coupons) `overlay: true`").await;

    proxy.reload(&file(true)).await;
    for path in ["/", "/couponsx", "/docs/"] {
        assert_eq!(proxy.get_host(HOST.1, path).await.backend(), task.backend.address);
    }
    assert_eq!(proxy.get_host(HOST.1, "/coupons/a").await.text(), "file");
    assert_eq!(proxy.get_host(HOST.1, "/docs").await.status(), 302);
    assert_eq!(proxy.send("GET /", &["Host: checkout.shop.test", "X-Beta: 1"], b"").await.text(), "beta");
    assert_eq!(proxy.problems().await, [""; 0]);
}

#[tokio::test]
async fn no_tag_takes_or_undercuts_the_paths_of_an_overlay() {
    let cloud = Cloud::new().await;
    let attempts: [&[(&str, &str)]; 9] = [
        &[("berthgate.path", "/coupons")],
        &[("berthgate.path", "/coupons/a")],
        &[("berthgate.path_exact", "/coupons/b")],
        &[("berthgate.path", "/COUPONS")],
        &[("berthgate.path", "/coupons"), ("berthgate.when.method", "GET")],
        &[("berthgate.path", "/coupons/c"), ("berthgate.respond.status", "451")],
        &[("berthgate.path", "/coupons/d"), PRIVATE],
        &[("berthgate.path_regex", "ons")],
        &[],
    ];
    let mut intruders = Vec::new();
    for (n, tags) in attempts.iter().enumerate() {
        intruders.push(cloud.tagged(&format!("s{n}"), &[&[HOST], *tags].concat()).await);
    }
    let own = ["/coupons", "/coupons/a", "/coupons/b", "/coupons/c", "/coupons/d", "//%63oupons/a"];
    let spellings = ["/COUPONS", "/Coupons/b", "/coupons;x", "/coupons%2Fa", "/coupons%5Ca", "/coupons."];
    let proxy = cloud.start(ECS).await;

    for host in ["host: checkout.shop.test,", "host: '*.shop.test',", ""] {
        for (guard, status, other_status) in [("", 200, 202), ("allow: 192.0.2.0/24,", 403, 403)] {
            let overlay = format!("name: coupons, {host} {guard} path: /coupons, overlay: true, respond: {{}}");
            proxy.reload(&format!("{ECS}routes: [{{{overlay}}}, {{respond: {{status: 202}}}}]")).await;
            for path in own {
                assert_eq!(proxy.get_host(HOST.1, path).await.status(), status, "{overlay}: {path}");
            }
            for path in spellings {
                assert_eq!(proxy.get_host(HOST.1, path).await.status(), other_status, "{overlay}: {path}");
            }
            assert!(intruders.iter().all(|intruder| intruder.backend.count() == 0), "{overlay}");
        }
    }
    for n in 0..7 {
        assert_reported(&proxy, &format!("ecs:prod/s{n}"), "lies within the overlay route coupons").await;
    }
    assert!(proxy.serves(HOST.1, &[&intruders[8]]).await);
}

#[tokio::test]
async fn no_tag_hides_the_guard_of_an_overlay_that_a_request_only_resembles() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("checkout", &[HOST]).await;
    let routes = "routes: [{path: /metrics, overlay: true, respond: {status: 403}}, \
                  {when: {header: {X-Debug: '1'}}, overlay: true, respond: {status: 403}}]";
    let proxy = cloud.start(&format!("{ECS}{routes}")).await;

    assert_eq!(proxy.get_host(HOST.1, "//other.test/metrics").await.status(), 403);
    assert_eq!(proxy.send("GET /", &["Host: checkout.shop.test", "X_Debug: 1"], b"").await.status(), 403);
    assert_eq!(task.backend.count(), 0);
    assert!(proxy.serves(HOST.1, &[&task]).await);
}
