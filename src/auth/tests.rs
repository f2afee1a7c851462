//! Which tokens are judged at once, and which wait for the control thread.

use std::sync::Arc;

use axum::routing::get;
use axum::{Json, Router};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair};
use serde_json::json;

use super::{Answer, AuthRequest, Login, Logins, Verdict};
use crate::config::{self, Overrides, Scheme};
use crate::telemetry::unix_seconds;

const SIGNER: &str = "arn:aws:elasticloadbalancing:eu-west-1:111122223333:loadbalancer/app/front/1";

#[tokio::test]
async fn a_bearer_token_waits_only_for_an_unknown_key() {
    let issuer = Issuer::start().await;
    let login = login(&format!("jwt: {{issuer: '{}', audience: [api]}}", issuer.url));
    waits_only_for_an_unknown_key(&issuer, |token| authenticate(&login, "authorization", &format!("Bearer {token}")))
        .await;
}

#[tokio::test]
async fn an_albs_token_waits_only_for_an_unknown_key() {
    let issuer = Issuer::start().await;
    let login = login(&format!("alb: {{signer: '{SIGNER}', keys_url: '{}'}}", issuer.url));
    waits_only_for_an_unknown_key(&issuer, |token| authenticate(&login, "x-amzn-oidc-data", token)).await;
}

async fn waits_only_for_an_unknown_key(issuer: &Issuer, authenticate: impl Fn(&str) -> Verdict) {
    let Verdict::Later(fetch) = authenticate(&issuer.token("one", "ann")) else { panic!("no key is known yet") };
    assert_eq!(subject(fetch.await).as_deref(), Some("ann"));

    let second = issuer.token("one", "bob");
    assert_eq!(subject(authenticate(&second)).as_deref(), Some("bob"));

    let third = issuer.token("one", "eve");
    let forged = format!("{}.{}", third.rsplit_once('.').unwrap().0, second.rsplit_once('.').unwrap().1);
    assert!(matches!(authenticate(&forged), Verdict::Answer(Answer::Unauthorized(..))));

    let Verdict::Later(fetch) = authenticate(&issuer.token("two", "bob")) else { panic!("this key is not known") };
    assert!(matches!(fetch.await, Verdict::Answer(Answer::Unauthorized(..))));
}

fn login(yaml: &str) -> Arc<Login> {
    let config =
        config::load(format!("auth: {{main: {{{yaml}}}}}").as_bytes(), &Overrides::default(), &|_| None).unwrap();
    Logins::default().next(&config, &Arc::default()).get("main").unwrap().clone()
}

fn authenticate(login: &Login, name: &str, value: &str) -> Verdict {
    let headers = &[httparse::Header { name, value: value.as_bytes() }];
    login.authenticate(&AuthRequest {
        method: "GET",
        scheme: Scheme::Https,
        authority: "a.test",
        host: "a.test",
        path: "/",
        query: None,
        headers,
        upgrade: false,
    })
}

fn subject(verdict: Verdict) -> Option<String> {
    let Verdict::Pass(identity, _) = verdict else { return None };
    identity.headers.iter().find(|(name, _)| *name == "x-amzn-oidc-identity").map(|(_, value)| value.clone())
}

/// Publishes the key `one` on loopback, both as an OpenID provider does and as an ALB does.
struct Issuer {
    url: String,
    key: EcdsaKeyPair,
}

impl Issuer {
    async fn start() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key =
            EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &pair.serialize_der(), &SystemRandom::new());
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let metadata = json!({"issuer": url, "jwks_uri": format!("{url}/jwks")});
        let (x, y) = pair.public_key_raw()[1..].split_at(32);
        let jwk = json!({"kty": "EC", "crv": "P-256", "kid": "one", "x": URL_SAFE_NO_PAD.encode(x), "y": URL_SAFE_NO_PAD.encode(y)});
        let router = Router::new()
            .route("/.well-known/openid-configuration", get(Json(metadata)))
            .route("/jwks", get(Json(json!({"keys": [jwk]}))))
            .route("/one", get(pair.public_key_pem()));
        tokio::spawn(async { axum::serve(listener, router).await });
        Self { url, key: key.unwrap() }
    }

    fn token(&self, key_id: &str, subject: &str) -> String {
        let expires = unix_seconds() + 600;
        let header = json!({"alg": "ES256", "kid": key_id, "signer": SIGNER, "exp": expires});
        let claims = json!({"iss": self.url, "aud": "api", "sub": subject, "exp": expires});
        let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).unwrap();
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
    }
}
