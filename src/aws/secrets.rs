//! Secrets in files, in SSM and in Secrets Manager.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Map, Value, json};

use super::signed::region;
use super::{Aws, Error, Kind};
use crate::config::{Config, Location, ManagedSecret, Secret, text};

impl Aws {
    /// Replaces each reference by its secret. The error names the key and the reference, never the value.
    pub async fn fetch_secrets(&self, config: &mut Config) -> Result<(), String> {
        for (key, secret) in config.secrets() {
            let (place, fetched) = match &*secret {
                Secret::Value(_) => continue,
                Secret::File(path) => (path, self.secret_file(path).await),
                Secret::Parameter(name) => (name, self.secret_parameter(name).await),
                Secret::Managed(managed) => (&managed.id, self.managed_secret(managed).await),
            };
            let value = fetched.and_then(|value| usable(&value)).map_err(|cause| format!("{key}: {place}: {cause}"))?;
            *secret = Secret::Value(value);
        }
        Ok(())
    }

    async fn secret_file(&self, path: &str) -> Result<String, String> {
        let file = self.read(&Location::Disk(path.into()), text::MAX_FILE).await.map_err(|error| error.to_string())?;
        text::decode(&file.ok_or("there is no such file")?.bytes).map_err(|fault| fault.to_string())
    }

    async fn secret_parameter(&self, name: &str) -> Result<String, String> {
        let value = self.parameter(name).await.map_err(|error| explain(&error))?;
        value.ok_or_else(|| "SSM has no parameter of that name; check the name and the region".to_owned())
    }

    async fn managed_secret(&self, secret: &ManagedSecret) -> Result<String, String> {
        let mut input = json!({"SecretId": secret.id});
        if let Some(stage) = &secret.version_stage {
            input["VersionStage"] = json!(stage);
        }
        if let Some(id) = &secret.version_id {
            input["VersionId"] = json!(id);
        }
        let answer = match self.json_in("secretsmanager:GetSecretValue", region(&secret.id), input).await {
            Ok(answer) => answer,
            Err(error) if secret.is_whole_arn() && matches!(error.kind, Kind::NotFound | Kind::Denied) => {
                let hint = "if the secret's own name ends in a hyphen and six characters, give its whole ARN";
                return Err(format!("{}; {hint}", explain(&error)));
            }
            Err(error) => return Err(explain(&error)),
        };
        let whole = match (answer["SecretString"].as_str(), answer["SecretBinary"].as_str()) {
            (Some(text), _) => text.trim_start_matches('\u{feff}').to_owned(),
            (None, Some(encoded)) => {
                let text = STANDARD.decode(encoded).ok().and_then(|bytes| text::decode(&bytes).ok());
                text.ok_or("the secret is binary; store it as text")?
            }
            (None, None) => return Err("Secrets Manager's answer holds no secret".to_owned()),
        };
        match &secret.json_key {
            Some(key) => json_field(&whole, key),
            None => Ok(whole),
        }
    }

    pub async fn parameter(&self, name: &str) -> Result<Option<String>, Error> {
        match self.json_in("ssm:GetParameter", region(name), json!({"Name": name, "WithDecryption": true})).await {
            Err(error) if error.kind == Kind::NotFound => Ok(None),
            answer => Ok(answer?["Parameter"]["Value"].as_str().map(str::to_owned)),
        }
    }

    /// Leaves one that exists as it is.
    pub async fn create_parameter(&self, name: &str, value: &str) -> Result<(), Error> {
        let input = json!({"Name": name, "Value": value, "Type": "SecureString", "Overwrite": false});
        match self.json("ssm:PutParameter", input).await {
            Err(error) if error.kind != Kind::Conflict => Err(error.advice()),
            _ => Ok(()),
        }
    }
}

/// The parser's own message is left out, since it may quote the secret.
fn json_field(secret: &str, key: &str) -> Result<String, String> {
    let Ok(fields) = serde_json::from_str::<Map<String, Value>>(secret) else {
        return Err(format!("the secret is not a JSON object, so it has no key `{key}`"));
    };
    match fields.get(key) {
        Some(Value::String(text)) => Ok(text.clone()),
        Some(Value::Number(number)) => Ok(number.to_string()),
        Some(_) => Err(format!("the secret's key `{key}` holds neither text nor a number")),
        None => Err(format!("the secret has no key `{key}`")),
    }
}

fn usable(value: &str) -> Result<String, String> {
    let value = value.trim();
    if value.is_empty() {
        return Err("the secret is empty".to_owned());
    }
    // A parameter often holds the ARN of a secret, and an ARN is no secret.
    if value.starts_with("arn:aws") || matches!(value.parse(), Ok(Secret::Parameter(_) | Secret::Managed(_))) {
        return Err("it holds another reference, not a secret; write that reference here".to_owned());
    }
    Ok(value.to_owned())
}

/// A refusal by KMS arrives as a failure of the call that needed the key.
fn explain(error: &Error) -> String {
    let message = error.to_string();
    if message.contains("KMS") || message.contains("kms:") || message.contains("DecryptionFailure") {
        return format!("{message}; under your own KMS key, the role also needs kms:Decrypt on that key");
    }
    message
}
