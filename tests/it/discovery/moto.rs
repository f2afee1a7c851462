//! moto, an AWS emulator that others wrote, and just enough of a client to set it up.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use berthgate::demo::aws::REGION;
use serde_json::Value;
use tokio::process::{Child, Command};

use super::cloud::patiently;
use crate::support::{Message, Wire, request, vacant_address};

pub const BUCKET: &str = "settings";

pub struct Moto {
    address: SocketAddr,
    _child: Child,
}

impl Moto {
    pub async fn start() -> Self {
        let address = vacant_address();
        let mut child = Command::new("moto_server")
            .args(["-H", &address.ip().to_string(), "-p", &address.port().to_string()])
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()
            .expect("moto_server is on PATH; `make test` installs it");
        patiently("moto listens", async || {
            assert_eq!(child.try_wait().unwrap(), None, "moto_server exited");
            Wire::try_connect(address).await.is_ok()
        })
        .await;
        Self { address, _child: child }
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }

    pub async fn cloud_map(&self, action: &str, input: Value) -> Value {
        self.json("servicediscovery", "1.1", &format!("Route53AutoNaming_v20170314.{action}"), input).await
    }

    pub async fn ecs(&self, action: &str, input: Value) -> Value {
        self.json("ecs", "1.1", &format!("AmazonEC2ContainerServiceV20141113.{action}"), input).await
    }

    pub async fn sqs(&self, action: &str, input: Value) -> Value {
        self.json("sqs", "1.0", &format!("AmazonSQS.{action}"), input).await
    }

    pub async fn ssm(&self, action: &str, input: Value) -> Value {
        self.json("ssm", "1.1", &format!("AmazonSSM.{action}"), input).await
    }

    pub async fn secrets_manager(&self, action: &str, input: Value) -> Value {
        self.json("secretsmanager", "1.1", &format!("secretsmanager.{action}"), input).await
    }

    /// Gives the XML answer.
    pub async fn sns(&self, action: &str, parameters: &[(&str, &str)]) -> String {
        self.query("sns", "2010-03-31", action, parameters).await
    }

    /// Gives the XML answer.
    pub async fn ec2(&self, action: &str, parameters: &[(&str, &str)]) -> String {
        self.query("ec2", "2016-11-15", action, parameters).await
    }

    /// `rest` follows `/hostedzone` in the path. Gives the XML answer.
    pub async fn route53(&self, method: &str, rest: &str, body: &str) -> String {
        let start = format!("{method} /2013-04-01/hostedzone{rest}");
        let response = self.call("route53", &start, &["Content-Type: application/xml"], body).await;
        assert!(matches!(response.status(), 200 | 201), "moto answered {}", response.text());
        response.text()
    }

    pub async fn create_bucket(&self) {
        let body = format!(
            "<CreateBucketConfiguration><LocationConstraint>{REGION}</LocationConstraint></CreateBucketConfiguration>"
        );
        succeeded(self.call("s3", &format!("PUT /{BUCKET}"), &[], &body).await);
    }

    pub async fn put_object(&self, key: &str, body: &str) {
        succeeded(self.call("s3", &format!("PUT /{BUCKET}/{key}"), &[], body).await);
    }

    pub async fn object(&self, key: &str) -> Option<String> {
        let response = self.call("s3", &format!("GET /{BUCKET}/{key}"), &[], "").await;
        (response.status() != 404).then(|| succeeded(response))
    }

    async fn query(&self, service: &str, version: &str, action: &str, parameters: &[(&str, &str)]) -> String {
        let form = url::form_urlencoded::Serializer::new(format!("Version={version}&Action={action}"))
            .extend_pairs(parameters)
            .finish();
        succeeded(self.call(service, "POST /", &["Content-Type: application/x-www-form-urlencoded"], &form).await)
    }

    async fn json(&self, service: &str, version: &str, target: &str, input: Value) -> Value {
        let headers = [&*format!("Content-Type: application/x-amz-json-{version}"), &format!("X-Amz-Target: {target}")];
        let text = succeeded(self.call(service, "POST /", &headers, &input.to_string()).await);
        serde_json::from_str(&text).unwrap_or_default()
    }

    /// moto takes the service and the region from the signature's scope, and checks nothing else of it.
    async fn call(&self, service: &str, start: &str, headers: &[&str], body: &str) -> Message {
        let host = format!("Host: {}", self.address);
        let authorization = format!(
            "Authorization: AWS4-HMAC-SHA256 Credential=test/20260101/{REGION}/{service}/aws4_request, \
             SignedHeaders=host, Signature=0"
        );
        let mut wire = Wire::connect(self.address).await;
        // It loads a service's code on the first call.
        wire.patience = Duration::from_secs(90);
        wire.exchange(request(start, &[&[&*host, &authorization], headers].concat(), body.as_bytes())).await
    }
}

fn succeeded(response: Message) -> String {
    assert_eq!(response.status(), 200, "moto answered {}", response.text());
    response.text()
}
