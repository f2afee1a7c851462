//! Who may launch, look and visit, and which tasks are out of the API's reach.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde_json::{Value, json};

use super::rig::{FORM, HOST, HOUR, JSON, ORIGIN, Rig, TOKEN, parsed, yaml};
use crate::discovery::cloud::CLUSTER;
use crate::support::{Backend, command, finish};

const LAUNCH: &[u8] = br#"{"subdomain": "cool", "branch": "main", "taskdef": ["web"]}"#;
const ALB: &str = "arn:aws:elasticloadbalancing:eu-west-1:123456789012:loadbalancer/app/front/0123456789abcdef";
const COOKIE_SECRET: &str = "a secret that is long enough to sign with";

fn in_an_hour(sign: i64) -> i64 {
    chrono::Utc::now().timestamp() + sign * 3600
}

fn basic(credentials: &str) -> String {
    format!("Authorization: Basic {}", STANDARD.encode(credentials))
}

/// The header that an ALB adds after its login.
fn alb_header(key: &rcgen::KeyPair, signer: &str, email: &str, expiry: i64) -> String {
    let head = json!({"alg": "ES256", "kid": "12345678-1234-1234-1234-123456789012", "signer": signer, "exp": expiry});
    let claims = json!({"sub": "1", "email": email, "exp": expiry});
    let signed = [head, claims].map(|part| URL_SAFE.encode(part.to_string())).join(".");
    let random = SystemRandom::new();
    let pair = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &key.serialize_der(), &random).unwrap();
    format!("X-Amzn-Oidc-Data: {signed}.{}", URL_SAFE.encode(pair.sign(&random, signed.as_bytes()).unwrap()))
}

/// The cookie as mirage-ecs makes it.
fn cookie(secret: &str, expiry: i64) -> String {
    let parts = [json!({"alg": "HS256", "typ": "JWT"}), json!({"expire_at": expiry})];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_bytes());
    format!("mirage-ecs-auth={signed}.{}", URL_SAFE_NO_PAD.encode(ring::hmac::sign(&key, signed.as_bytes())))
}

#[tokio::test]
async fn the_api_is_open_only_when_the_file_says_none() {
    let (rig, unguarded) = (Rig::new().await, yaml(json!({"previews.auth": null})));
    let run = ["run", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--config-yaml", &unguarded];
    let refused = finish(&mut command(&run), b"").await;
    assert!(!refused.success && refused.stderr.contains("none"), "{refused:?}");

    let proxy = rig.proxy(json!({"previews.auth.api": "none"})).await;
    assert_eq!(proxy.send("POST /api/launch", &[HOST, JSON], LAUNCH).await.status(), 200);
}

#[tokio::test]
async fn the_page_takes_any_of_its_logins_and_the_api_only_its_own() {
    let (rig, key) = (Rig::new().await, rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let pem = key.public_key_pem();
    let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{pem}", pem.len());
    let keys = Backend::scripted(move |_| (reply.clone().into_bytes(), true)).await;
    let changes = json!({
        "auth.front.alb": {"signer": ALB, "keys_url": format!("http://{}", keys.address)},
        "auth.front.allow.claims": [{"name": "email", "suffix": "@example.com"}],
        "auth.guest.basic": {"user": "guest", "password": "hunter2"},
        "auth.people.any": ["ci", "front", "guest"],
        "previews.auth.page": "people",
    });
    let proxy = rig.proxy(changes).await;
    let unauthorized = (401, json!({"message": "Unauthorized"}));

    assert_eq!(proxy.send("GET /", &[HOST, TOKEN], b"").await.status(), 200);
    for login in [basic("guest:hunter2"), alb_header(&key, ALB, "ann@example.com", in_an_hour(1))] {
        assert_eq!(proxy.send("GET /", &[HOST, &login], b"").await.status(), 200, "{login}");
        assert_eq!(parsed(&proxy.send("GET /api/list", &[HOST, &login], b"").await), unauthorized);
    }
    let fallback = [HOST, "X-Token: guess", "X-Amzn-Oidc-Data: junk", &basic("guest:hunter2")];
    assert_eq!(proxy.send("GET /", &fallback, b"").await.status(), 200);

    for login in [
        "X-Other: 1".to_owned(),
        "X-Token:".to_owned(),
        "X-Token: sesam".to_owned(),
        basic("guest:"),
        alb_header(&key, ALB, "eve@example.org", in_an_hour(1)),
        alb_header(&key, ALB, "ann@example.com", in_an_hour(-1)),
        alb_header(&key, &ALB.replace("front", "other"), "ann@example.com", in_an_hour(1)),
    ] {
        for start in ["GET /", "GET /list", "GET /launcher", "GET /trace/1", "GET /logs?subdomain=cool"] {
            let response = proxy.send(start, &[HOST, &login], b"").await;
            assert_eq!(parsed(&response), unauthorized, "{start} {login}");
            assert!(response.header("www-authenticate").is_some_and(|value| value.starts_with("Basic ")));
        }
        assert_eq!(parsed(&proxy.send("POST /api/launch", &[HOST, JSON, &login], LAUNCH).await), unauthorized);
    }
    assert_eq!(rig.calls("ecs:RunTask"), 0);
    let shown = format!("{}{}{}", proxy.diagnostics(), proxy.output(), proxy.routes().await);
    assert!(!shown.contains("sesame") && !shown.contains("hunter2"));
}

#[tokio::test]
async fn an_open_page_does_not_open_the_api_under_another_spelling() {
    let rig = Rig::new().await;
    let proxy = rig.proxy(json!({"previews.auth.page": "none"})).await;
    for path in ["/api/launch", "//api/launch", "/x/../api/launch", "/%61pi/launch", "/api%2Flaunch", "/API/launch"] {
        let response = proxy.send(&format!("POST {path}"), &[HOST, JSON, ORIGIN], LAUNCH).await;
        assert_eq!(response.status() / 100, 4, "{path}");
    }
    assert_eq!(rig.calls("ecs:RunTask"), 0);
}

#[tokio::test]
async fn visitors_may_need_a_login_of_their_own() {
    let rig = Rig::new().await;
    let task = rig.adopted("cool", HOUR, &[]).await;
    let guest = json!({"user": "guest", "password": "hunter2"});
    let proxy = rig.proxy(json!({"auth.guest.basic": guest, "previews.auth.visitors": "guest"})).await;
    assert_eq!((proxy.visit("cool").await.status(), task.backend.count()), (401, 0));
    assert_eq!(proxy.send("GET /", &["Host: cool.dev.test", &basic("guest:hunter2")], b"").await.status(), 200);
}

#[tokio::test]
async fn a_listener_may_ask_for_the_pages_cookie() {
    let rig = Rig::new().await;
    let (task, other) = (rig.adopted("cool", HOUR, &[]).await, Backend::echo().await);
    let changes = json!({
        "listeners": [{"address": "127.0.0.1:0", "preview_cookie": true}],
        "previews.auth.cookie_secret": COOKIE_SECRET,
        "upstreams.docs.servers": [other.address],
        "routes": [{"host": "docs.dev.test", "upstream": "docs"}],
    });
    let proxy = rig.proxy(changes).await;
    let visit = async |start, more: &[&str]| proxy.send(start, &[&["Host: cool.dev.test"], more].concat(), b"").await;

    assert_eq!(proxy.send("GET /", &[HOST], b"").await.header("set-cookie"), None);
    let page = proxy.send("GET /", &[HOST, TOKEN], b"").await;
    let (given, attributes) = page.header("set-cookie").unwrap().split_once(';').unwrap();
    for attribute in ["dev.test", "Secure", "HttpOnly", "SameSite=Lax"] {
        assert!(attributes.contains(attribute), "{attributes}");
    }
    for valid in [given, &cookie(COOKIE_SECRET, in_an_hour(1))] {
        let header = format!("Cookie: a=1; {valid}; b=2");
        assert_eq!(visit("GET /", &[&header]).await.status(), 200);
        assert_eq!(proxy.send("GET /", &["Host: docs.dev.test", &header], b"").await.status(), 200);
        for backend in [&task.backend, &other] {
            assert_eq!(backend.last().all("cookie").join("; "), "a=1; b=2");
        }
        assert_eq!(proxy.send("GET /", &[HOST, &header], b"").await.status(), 401);
    }

    let admitted = task.backend.count();
    for invalid in ["a=1".to_owned(), cookie(COOKIE_SECRET, in_an_hour(-1)), cookie("guess", in_an_hour(1))] {
        let response = visit("GET /", &[&format!("Cookie: {invalid}")]).await;
        assert_eq!((response.status(), response.text().trim()), (403, "Forbidden"), "{invalid}");
    }
    assert_eq!(visit("GET /", &["Connection: Upgrade", "Upgrade: websocket"]).await.status(), 403);
    assert_eq!(task.backend.count(), admitted);
    assert_eq!(proxy.api_get("access?subdomain=cool").await.1["sum"], 2);
    assert_eq!(visit("OPTIONS /", &[]).await.status(), 200);
}

#[tokio::test]
async fn cross_site_requests_launch_and_stop_nothing() {
    let rig = Rig::new().await;
    let _task = rig.adopted("cool", HOUR, &[]).await;
    let (proxy, form) = (rig.proxy(json!({})).await, b"subdomain=cool&branch=main&taskdef=web");
    for kind in [FORM, "Content-Type: text/plain", "X-No-Type: 1"] {
        let response = proxy.send("POST /api/launch", &[HOST, kind], LAUNCH).await;
        assert_eq!(parsed(&response), (400, json!({"message": "Bad Request"})), "{kind}");
    }

    proxy.reload(&yaml(json!({"previews.compat_v1": true}))).await;
    let foreign = ["Origin: http://cool.dev.test", "Origin: http://previews.dev.test.example", "Origin: null"];
    for sign in foreign.into_iter().chain(["Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site"]) {
        for path in ["/launch", "/terminate", "/api/launch", "/api/terminate"] {
            let response = proxy.send(&format!("POST {path}"), &[HOST, TOKEN, FORM, sign], form).await;
            assert_eq!(response.status(), 400, "{path} {sign}");
        }
    }
    assert_eq!(proxy.send("POST /terminate", &[HOST, TOKEN, FORM], form).await.status(), 400);
    assert_eq!((rig.calls("ecs:RunTask"), rig.calls("ecs:StopTask")), (0, 0));
    assert_eq!(proxy.send("POST /api/terminate", &[HOST, TOKEN, FORM], form).await.status(), 200);
}

#[tokio::test]
async fn a_task_that_is_not_a_preview_is_never_stopped_or_traced() {
    let rig = Rig::new().await;
    let plain = rig.adopted("cool", HOUR, &[("ManagedBy", "Terraform")]).await;
    let of_service = rig.adopted("cool", HOUR, &[]).await;
    rig.put_service(CLUSTER, "shop", &[]);
    rig.update_task(&of_service.id, |task| task.service = Some("shop".to_owned()));
    let proxy = rig.proxy(json!({})).await;

    for id in [&plain.id, &of_service.id, &"0".repeat(32)] {
        assert_eq!(proxy.api_post("terminate", json!({"id": id})).await.0, 400);
        assert_eq!(proxy.send(&format!("GET /trace/{id}"), &[HOST, TOKEN], b"").await.status() / 100, 4);
    }
    assert_eq!(proxy.api_post("terminate", json!({"subdomain": "cool"})).await.0, 200);
    assert_eq!(proxy.api_post("purge", json!({"duration": 300})).await.0, 200);
    assert_eq!(proxy.listed("all").await, [Value::Null; 0]);
    rig.rounds(CLUSTER, 3).await;
    assert_eq!((proxy.visit("cool").await.status(), rig.calls("ecs:StopTask")), (404, 0));
}
