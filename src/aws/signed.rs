//! Calls to the services whose SDKs are left out: CloudWatch and its logs, EC2, Route 53, S3, Secrets Manager, SNS,
//! SQS and SSM.

use std::time::{Duration, SystemTime};

use aws_credential_types::Credentials;
use aws_credential_types::provider::ProvideCredentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings, UriPathNormalizationMode,
};
use aws_smithy_runtime_api::client::http::HttpConnector;
use aws_smithy_types::body::SdkBody;
use aws_smithy_types::byte_stream::ByteStream;
use serde_json::Value;

use super::client::{CALL_TIMEOUT, counted, custom_endpoint};
use super::{Aws, Error, Kind};

const MAX_ANSWER: usize = 64 << 20;
/// SQS may hold a call for this long before it answers.
pub(super) const LONG_POLL: Duration = Duration::from_secs(20);

/// Where one service is reached.
pub(super) struct Endpoint {
    pub url: String,
    pub region: String,
    pub custom: bool,
}

pub(super) struct Answer {
    pub status: u16,
    pub headers: aws_smithy_runtime_api::http::Headers,
    pub body: Vec<u8>,
}

struct Service {
    /// In host names and signatures.
    name: &'static str,
    /// In `AWS_ENDPOINT_URL_<ID>`.
    id: &'static str,
    /// The query protocol's version, or the JSON protocol's with the prefix of its targets.
    version: &'static str,
    target: &'static str,
}

/// The service and the operation of an IAM action.
fn service(action: &'static str) -> (Service, &'static str) {
    let (prefix, operation) = action.split_once(':').unwrap_or_default();
    let (name, id, version, target) = match prefix {
        "cloudwatch" => ("monitoring", "CloudWatch", "2010-08-01", ""),
        "ec2" => (prefix, "EC2", "2016-11-15", ""),
        "logs" => (prefix, "CloudWatch Logs", "1.1", "Logs_20140328"),
        "route53" => (prefix, "Route 53", "", ""),
        "secretsmanager" => (prefix, "Secrets Manager", "1.1", "secretsmanager"),
        "sns" => (prefix, "SNS", "2010-03-31", ""),
        "sqs" => (prefix, "SQS", "1.0", "AmazonSQS"),
        "ssm" => (prefix, "SSM", "1.1", "AmazonSSM"),
        _ => (prefix, prefix, "", ""),
    };
    (Service { name, id, version, target }, operation)
}

/// The domain of a region's partition.
pub(super) fn domain(region: &str) -> &'static str {
    match region.split('-').collect::<Vec<_>>()[..] {
        ["cn", ..] => "amazonaws.com.cn",
        ["eusc", ..] => "amazonaws.eu",
        ["us", "iso", ..] => "c2s.ic.gov",
        ["us", "isob", ..] => "sc2s.sgov.gov",
        ["eu", "isoe", ..] => "cloud.adc-e.uk",
        ["us", "isof", ..] => "csp.hci.ic.gov",
        _ => "amazonaws.com",
    }
}

/// `None` for a name that is no ARN.
pub(super) fn region(arn: &str) -> Option<&str> {
    arn.strip_prefix("arn:")?.split(':').nth(2).filter(|region| !region.is_empty())
}

impl Aws {
    /// The endpoint for `action`, in `region` or else the configured one.
    pub(super) async fn endpoint(&self, action: &'static str, region: Option<&str>) -> Result<Endpoint, Error> {
        let config = &self.clients(action).await?.config;
        let region = region.or(config.region().map(AsRef::as_ref)).unwrap_or_default().to_owned();
        let (Service { name, id, .. }, _) = service(action);
        let custom = custom_endpoint(config, id);
        let url = custom.clone().unwrap_or_else(|| format!("https://{name}.{region}.{}", domain(&region)));
        Ok(Endpoint { url, region, custom: custom.is_some() })
    }

    /// A call in the JSON protocol.
    pub(super) async fn json(&self, action: &'static str, input: Value) -> Result<Value, Error> {
        self.json_in(action, None, input).await
    }

    pub(super) async fn json_in(
        &self,
        action: &'static str,
        region: Option<&str>,
        input: Value,
    ) -> Result<Value, Error> {
        let endpoint = self.endpoint(action, region).await?;
        let (Service { target, version, .. }, operation) = service(action);
        let request = http::Request::post(format!("{}/", endpoint.url))
            .header("content-type", format!("application/x-amz-json-{version}"))
            .header("x-amz-target", format!("{target}.{operation}"));
        let answer = self.send(action, &endpoint.region, request, input.to_string().into_bytes()).await;
        let body = checked(action, answer)?.body;
        let body = if body.is_empty() { &b"{}"[..] } else { &body };
        serde_json::from_slice(body).map_err(|_| Error::new(action, Kind::Other, "the answer is not JSON"))
    }

    /// A call in the query protocol, which answers in XML.
    pub(super) async fn query(
        &self,
        action: &'static str,
        region: Option<&str>,
        fields: &[(&str, &str)],
    ) -> Result<String, Error> {
        let endpoint = self.endpoint(action, region).await?;
        let (Service { version, .. }, operation) = service(action);
        let form = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("Action", operation), ("Version", version)])
            .extend_pairs(fields)
            .finish();
        let request = http::Request::post(format!("{}/", endpoint.url))
            .header("content-type", "application/x-www-form-urlencoded");
        let answer = checked(action, self.send(action, &endpoint.region, request, form.into_bytes()).await)?;
        Ok(String::from_utf8_lossy(&answer.body).into_owned())
    }

    /// Signs and sends a request. Any status is an answer: see [`checked`].
    pub(super) async fn send(
        &self,
        action: &'static str,
        region: &str,
        request: http::request::Builder,
        body: Vec<u8>,
    ) -> Result<Answer, Error> {
        let exchange = async {
            let request = request.body(body).map_err(|error| Error::from_cause(action, &error))?;
            let request = sign(request, self.credentials(action).await?, region, service(action).0.name)
                .map_err(|error| Error::from_cause(action, &*error))?;
            let response = self.clients(action).await?.http.call(request).await;
            let response = response.map_err(|error| Error::from_cause(action, &error))?;
            let mut answer =
                Answer { status: response.status().as_u16(), headers: response.headers().clone(), body: Vec::new() };
            let mut stream = ByteStream::new(response.into_body());
            while let Some(piece) = stream.try_next().await.map_err(|error| Error::from_cause(action, &error))? {
                answer.body.extend_from_slice(&piece);
                if answer.body.len() > MAX_ANSWER {
                    return Err(Error::new(action, Kind::Other, "the answer is larger than the limit of 64 MiB"));
                }
            }
            Ok(answer)
        };
        let limit = CALL_TIMEOUT + if action == "sqs:ReceiveMessage" { LONG_POLL } else { Duration::ZERO };
        let answer = tokio::time::timeout(limit, exchange).await;
        answer.unwrap_or_else(|_| Err(Error::new(action, Kind::Unanswered, "no answer in time")))
    }

    async fn credentials(&self, action: &'static str) -> Result<Credentials, Error> {
        let mut cached = self.credentials.lock().await;
        let soon = SystemTime::now() + Duration::from_secs(120);
        if let Some(fresh) = cached.as_ref().filter(|known| known.expiry().is_none_or(|expiry| expiry > soon)) {
            return Ok(fresh.clone());
        }
        let provider = self.clients(action).await?.config.credentials_provider();
        let provider = provider.ok_or_else(|| Error::new(action, Kind::Credentials, "no credentials were found"))?;
        let credentials = provider.provide_credentials().await.map_err(|error| Error::from_cause(action, &error))?;
        Ok(cached.insert(credentials).clone())
    }
}

fn sign(
    mut request: http::Request<Vec<u8>>,
    credentials: Credentials,
    region: &str,
    service: &str,
) -> Result<aws_smithy_runtime_api::http::Request, aws_sdk_ecs::error::BoxError> {
    let mut settings = SigningSettings::default();
    if service == "s3" {
        settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        settings.percent_encoding_mode = PercentEncodingMode::Single;
        settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
    }
    let identity = credentials.into();
    let parameters = aws_sigv4::sign::v4::SigningParams::builder().identity(&identity).region(region).name(service);
    let parameters = parameters.time(SystemTime::now()).settings(settings).build()?.into();
    let headers = request.headers().iter().filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?)));
    let body = SignableBody::Bytes(request.body());
    let signable = SignableRequest::new(request.method().as_str(), request.uri().to_string(), headers, body)?;
    let (instructions, _) = aws_sigv4::http_request::sign(signable, &parameters)?.into_parts();
    instructions.apply_to_request_http1x(&mut request);
    Ok(request.map(SdkBody::from).try_into()?)
}

/// Counts a call, and turns an error status into an error.
pub(super) fn checked(action: &'static str, answer: Result<Answer, Error>) -> Result<Answer, Error> {
    let result = answer.and_then(|answer| {
        if answer.status < 300 {
            return Ok(answer);
        }
        let text = String::from_utf8_lossy(&answer.body);
        let json: Value = serde_json::from_str(&text).unwrap_or_default();
        let field = |keys: [&str; 2], element| {
            keys.iter().find_map(|key| json[key].as_str()).map(str::to_owned).or_else(|| xml_text(&text, element))
        };
        // Route 53 names this one error by its root element.
        let batch = || text.contains("<InvalidChangeBatch").then(|| "InvalidChangeBatch".to_owned());
        let message = field(["message", "Message"], "Message").unwrap_or_default();
        let Some(code) = field(["__type", "code"], "Code").or_else(batch) else {
            let detail = format!("status {}: {message}", answer.status);
            return Err(Error::new(action, Kind::of_status(answer.status), detail.trim_end_matches([':', ' '])));
        };
        Err(Error::from_code(action, code.rsplit('#').next().unwrap_or(&code), &message))
    });
    counted(action, result)
}

/// The text of the first element with this name.
pub(super) fn xml_text(xml: &str, name: &str) -> Option<String> {
    let document = roxmltree::Document::parse(xml.trim_start()).ok()?;
    document.descendants().find(|node| node.has_tag_name(name))?.text().map(str::to_owned)
}
