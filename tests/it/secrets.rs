//! References to secrets: what is fetched, what is refused, and what `iam-policy` allows for them.

use serde_json::{Value, json};

use crate::support::{Finished, Proxy, command, finish};

const SECRETS: &str = "arn:aws:secretsmanager:eu-west-1:123456789012:secret";
const PARAMETERS: &str = "arn:aws:ssm:eu-west-1:123456789012:parameter";

/// A configuration in which each secret is the token of a login, and opens the path of its number.
fn tokens(secrets: &[impl AsRef<str>]) -> String {
    let mut logins = json!({});
    let mut routes = Vec::new();
    for (at, secret) in secrets.iter().enumerate() {
        logins[format!("n{at}")] = json!({"token": {"header": "X-Key", "value": secret.as_ref()}});
        routes.push(json!({"path": format!("/{at}"), "auth": format!("n{at}"), "respond": {}}));
    }
    format!("auth: {logins}\nroutes: {}", json!(routes))
}

async fn opens(proxy: &Proxy, at: usize, token: &str) -> bool {
    proxy.send(&format!("GET /{at}"), &[&format!("X-Key: {token}")], b"").await.status() == 200
}

async fn iam_policy(yaml: &str) -> Finished {
    finish(&mut command(&["iam-policy", "--config-yaml", yaml]), b"").await
}

#[tokio::test]
async fn text_that_resembles_a_reference_is_refused_with_its_cause_and_is_not_shown() {
    for (text, cause) in [
        ("SSM:/hush", "lower case"),
        ("SecretsManager:hush", "lower case"),
        ("FILE:/hush", "lower case"),
        ("ssm :/hush", "no space"),
        ("ARN:AWS:SSM:eu-west-1:123456789012:parameter/hush", "lower case"),
        ("ssm://hush", "remove the `//`"),
        ("secretsmanager://hush", "remove the `//`"),
        ("secrets-manager:hush", "misspelt"),
        ("secrets_manager:hush", "misspelt"),
        ("secretmanager:hush", "misspelt"),
        ("aws-ssm:/hush", "misspelt"),
        ("\"ssm:/hush\"", "in quotes"),
        ("sm:hush", "does not know"),
        ("ssm-secure:/hush:1", "does not know"),
        ("env:hush", "does not know"),
        ("s3://hush/key", "does not know"),
        ("ref+awssecrets://hush", "does not know"),
        ("{{resolve:secretsmanager:hush:SecretString:key}}", "CloudFormation"),
        ("{{ hush }}", "placeholder"),
        ("$HUSH_TOKEN", "placeholder"),
        ("Bearer ssm:/hush", "whole value"),
        ("aws:ssm:eu-west-1:123456789012:parameter/hush", "whole value"),
        ("/run/secrets/hush", "without its prefix"),
        ("ssm/hush", "without its prefix"),
        ("ssm:/hush hush", "a parameter's name"),
        ("secretsmanager:hush*", "a name in Secrets Manager"),
        ("secretsmanager:hush:a:b:c:d", "json-key"),
        ("secretsmanager:hush:SecretString:key", "json-key"),
        ("secretsmanager:", "the name is missing"),
        ("arn:aws:secretsmanager:hush", "cut short"),
        ("arn:aws:kms:eu-west-1:123456789012:key/hush", "service"),
        ("arn:aws:s3:::hush", "service"),
        ("arn:*:ssm:eu-west-1:123456789012:parameter/hush", "partition"),
        ("arn:aws:ssm::123456789012:parameter/hush", "region"),
        ("arn:aws:ssm:other.test/:123456789012:parameter/hush", "region"),
        ("arn:aws:ssm:eu-west-1:1234:parameter/hush", "12 digits"),
        ("arn:aws:ssm:eu-west-1:123456789012:document/hush", "parameter/NAME"),
        ("arn:aws:secretsmanager:eu-west-1:123456789012:hush", "secret:NAME"),
    ] {
        let printed = iam_policy(&tokens(&[text])).await;
        assert!(!printed.success, "{text}");
        assert!(printed.stderr.contains(cause) && printed.stderr.contains("`literal:`"), "{text}: {}", printed.stderr);
        assert!(!printed.stderr.to_lowercase().contains("hush"), "{text}: {}", printed.stderr);
    }
}

#[tokio::test]
async fn a_literal_stands_for_itself_and_literal_lets_any_text_be_one() {
    let plain = ["a:b", "/9+base64/==", "Bearer abc", "$ecret", "secret-token:E92F", "ssmith", "{x}", "$2y$10$abc"];
    let marked = ["ssm:/x", "arn:aws:s3:::x", "literal:x", "{{resolve:x}}"];
    let written: Vec<_> =
        plain.map(str::to_owned).into_iter().chain(marked.map(|it| format!("literal:{it}"))).collect();
    let proxy = Proxy::start(&tokens(&written)).await;
    for (at, token) in plain.iter().chain(&marked).enumerate() {
        assert!(opens(&proxy, at, token).await, "{token}");
    }
    assert!(!opens(&proxy, plain.len(), "literal:ssm:/x").await);
}

#[tokio::test]
async fn iam_policy_allows_each_secret_and_no_other() {
    let china = "arn:aws-cn:secretsmanager:cn-north-1:123456789012:secret:far-Ab12Cd";
    let printed = iam_policy(&tokens(&[
        "secretsmanager:prod/key:password:AWSPREVIOUS:",
        "secretsmanager:admin-secret",
        &format!("{SECRETS}:partial:password::"),
        &format!("{china}:password::"),
        "ssm:/aws/reference/secretsmanager/through",
        &format!("{PARAMETERS}/app/key:3"),
        "literal:ssm:/not/read",
    ]))
    .await;
    let policy: Value = serde_json::from_str(&printed.stdout).expect(&printed.stderr);
    let named = |name| format!("arn:*:secretsmanager:*:*:secret:{name}-??????");
    let parameters = ["arn:*:ssm:*:*:parameter/aws/reference/secretsmanager/through", &format!("{PARAMETERS}/app/key")];
    let secrets =
        [&named("admin-secret"), &named("prod/key"), &named("through"), china, &format!("{SECRETS}:partial-??????")];
    let allow =
        |name, action, resources| json!({"Sid": name, "Effect": "Allow", "Action": [action], "Resource": resources});
    let expected = json!([
        allow("ReadSecrets", "ssm:GetParameter", json!(parameters)),
        allow("ReadManagedSecrets", "secretsmanager:GetSecretValue", json!(secrets)),
    ]);
    assert_eq!(policy["Statement"], expected);
}

#[tokio::test]
async fn every_secret_option_takes_a_reference() {
    let yaml = "
        sticky_secret: 'secretsmanager:s0'
        admin: {token: 'secretsmanager:s1'}
        previews:
          domain: dev.test
          cluster: dev
          task_definitions: app
          auth: {api: robot, cookie_secret: 'secretsmanager:s2'}
        auth:
          robot: {token: {header: X-Key, value: 'secretsmanager:s3'}}
          guest: {basic: {user: guest, password: 'secretsmanager:s4'}}
          staff:
            oidc:
              issuer: https://id.test
              client_id: gate
              client_secret: secretsmanager:s5
              session_secret: ['secretsmanager:s6', 'secretsmanager:s7']";
    let printed = iam_policy(yaml).await;
    for number in 0..8 {
        assert!(printed.stdout.contains(&format!(":secret:s{number}-??????")), "{number}: {printed:?}");
    }
}

#[cfg(feature = "demo")]
mod fetched {
    use berthgate::demo::aws::REGION;

    use super::*;
    use crate::discovery::moto::Moto;
    use crate::support::Setup;

    async fn create(moto: &Moto, name: &str, value: &str) -> Value {
        moto.secrets_manager("CreateSecret", json!({"Name": name, "SecretString": value})).await
    }

    async fn assert_fetched(moto: &Moto, own_region: &str, cases: &[(String, &str)]) {
        let yaml = tokens(&Vec::from_iter(cases.iter().map(|(reference, _)| reference)));
        let setup = Setup::new(&yaml).env("AWS_ENDPOINT_URL", moto.endpoint()).env("AWS_REGION", own_region);
        let proxy = setup.start().await;
        for (at, (reference, value)) in cases.iter().enumerate() {
            assert!(opens(&proxy, at, value).await, "{reference}");
            assert!(!opens(&proxy, at, reference.trim()).await, "{reference}");
            assert!(!proxy.diagnostics().contains(value));
        }
    }

    #[tokio::test]
    #[ignore = "needs moto"]
    async fn every_form_of_reference_is_fetched() {
        let moto = Moto::start().await;
        let plain = create(&moto, "prod/key", "hush-plain\n").await;
        let plain = plain["ARN"].as_str().unwrap();
        let first = create(&moto, "prod/json", r#"{"token": "hush-old"}"#).await;
        let (json, first_id) = (first["ARN"].as_str().unwrap(), first["VersionId"].as_str().unwrap());
        let next = json!({"SecretId": json, "SecretString": r#"{"token": "hush-new", "pin": 730019284}"#});
        moto.secrets_manager("PutSecretValue", next).await;
        moto.secrets_manager("CreateSecret", json!({"Name": "binary", "SecretBinary": "aHVzaC1iaW5hcnk="})).await;
        moto.ssm("PutParameter", json!({"Name": "/gate/key", "Type": "SecureString", "Value": "hush-ssm"})).await;

        let by_name = [
            ("secretsmanager:prod/key".to_owned(), "hush-plain"),
            ("\u{feff} secretsmanager: prod/key\u{200b}\u{a0}".to_owned(), "hush-plain"),
            ("\u{feff}ssm:/gate/key ".to_owned(), "hush-ssm"),
            ("secretsmanager:binary".to_owned(), "hush-binary"),
            ("secretsmanager:prod/json:token".to_owned(), "hush-new"),
            ("secretsmanager:prod/json:pin::".to_owned(), "730019284"),
            ("secretsmanager:prod/json:token:AWSPREVIOUS:".to_owned(), "hush-old"),
        ];
        assert_fetched(&moto, REGION, &by_name).await;
        let by_arn = [
            (plain.to_owned(), "hush-plain"),
            (plain[..plain.len() - 7].to_owned(), "hush-plain"),
            (format!("{plain}:::"), "hush-plain"),
            (format!("secretsmanager:{plain}"), "hush-plain"),
            (format!("ssm:{plain}"), "hush-plain"),
            (format!("{json}:token::"), "hush-new"),
            (format!("{json}:token::{first_id}"), "hush-old"),
            (format!("{PARAMETERS}/gate/key"), "hush-ssm"),
            (format!("ssm:{PARAMETERS}/gate/key"), "hush-ssm"),
        ];
        // moto keeps each region's secrets apart, and this one has none.
        assert_fetched(&moto, "ap-south-1", &by_arn).await;
    }

    #[tokio::test]
    #[ignore = "needs moto"]
    async fn a_secret_that_cannot_be_used_stops_the_start_and_is_not_shown() {
        let moto = Moto::start().await;
        create(&moto, "text", "hush").await;
        create(&moto, "json", r#"{"hush": "hush", "list": ["hush"], "blank": " "}"#).await;
        create(&moto, "pointer", &format!("{SECRETS}:hush-Ab12Cd")).await;
        moto.secrets_manager("CreateSecret", json!({"Name": "binary", "SecretBinary": "aHVzaP8="})).await;
        for (reference, cause) in [
            ("missing", "missing: secretsmanager:GetSecretValue failed: ResourceNotFoundException"),
            ("text::UNKNOWN:", "ResourceNotFoundException"),
            ("text:key", "not a JSON object"),
            ("json:key", "no key `key`"),
            ("json:list", "neither text nor a number"),
            ("json:blank", "empty"),
            ("binary", "store it as text"),
            ("pointer", "another reference"),
        ] {
            let yaml = tokens(&[format!("secretsmanager:{reference}")]);
            let mut run =
                command(&["run", "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--config-yaml", &yaml]);
            let ended = finish(run.env("AWS_ENDPOINT_URL", moto.endpoint()).env("AWS_REGION", REGION), b"").await;
            assert!(!ended.success && ended.stderr.contains(cause), "{reference}: {}", ended.stderr);
            assert!(ended.stderr.contains("token.value") && !ended.stderr.contains("hush"), "{}", ended.stderr);
        }
    }
}
