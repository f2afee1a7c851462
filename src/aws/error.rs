//! A failed call, in words that name the call and the fix.

use std::error::Error as StdError;
use std::fmt;

use aws_credential_types::provider::error::CredentialsError;
use aws_sdk_ecs::error::{ProvideErrorMetadata, SdkError};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub action: &'static str,
    pub kind: Kind,
    detail: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Credentials,
    Region,
    Denied,
    Throttled,
    NotFound,
    /// A conditional write lost.
    Conflict,
    /// It timed out, or AWS failed inside. It may have taken effect.
    Unanswered,
    Other,
}

impl Kind {
    /// For an answer without an error code, such as one from a gateway in front of the service.
    pub(super) fn of_status(status: u16) -> Self {
        match status {
            429 => Self::Throttled,
            500.. => Self::Unanswered,
            _ => Self::Other,
        }
    }
}

impl Error {
    pub fn new(action: &'static str, kind: Kind, detail: impl ToString) -> Self {
        Self { action, kind, detail: detail.to_string() }
    }

    /// Whether the same work may succeed a moment later.
    pub fn is_passing(&self) -> bool {
        matches!(self.kind, Kind::Throttled | Kind::Conflict)
    }

    /// The same without AWS's own message, which names the resource, so that many calls make one problem.
    pub fn advice(&self) -> Self {
        Self::new(self.action, self.kind, "AWS refused it")
    }

    /// From the code and message of an error that AWS sent.
    pub(super) fn from_code(action: &'static str, code: &str, message: &str) -> Self {
        let has = |parts: &[&str]| parts.iter().any(|part| code.contains(part));
        let kind = if has(&["Throttl", "RequestLimitExceeded", "TooManyRequests", "SlowDown", "PriorRequest"]) {
            Kind::Throttled
        } else if has(&["AccessDenied", "Unauthorized", "AuthorizationError"]) {
            Kind::Denied
        } else if has(&["NextToken"]) {
            Kind::Other
        } else if has(&["Token", "Signature", "UnrecognizedClient", "InvalidAccessKeyId", "AuthFailure"]) {
            // These messages may quote the signed request, with its session token.
            return Self::new(action, Kind::Credentials, format!("AWS refused the credentials ({code})"));
        } else if has(&["NotFound", "NoSuchKey", "NonExistentQueue", "DoesNotExist"]) {
            Kind::NotFound
        } else if has(&["PreconditionFailed", "ConditionalRequestConflict", "InvalidChangeBatch", "AlreadyExists"])
            // SSM's answer to the second of two writes at once.
            || has(&["TooManyUpdates"])
        {
            Kind::Conflict
        } else if has(&["ServerException", "Internal", "Unavailable"]) {
            Kind::Unanswered
        } else {
            Kind::Other
        };
        Self::new(action, kind, if message.is_empty() { code.to_owned() } else { format!("{code}: {message}") })
    }

    pub(super) fn from_sdk<E: ProvideErrorMetadata + StdError + 'static>(
        action: &'static str,
        error: &SdkError<E>,
    ) -> Self {
        match (error, error.code()) {
            (_, Some(code)) => Self::from_code(action, code, error.message().unwrap_or_default()),
            (SdkError::TimeoutError(_), _) => Self::new(action, Kind::Unanswered, "no answer in time"),
            _ => match error.raw_response().map(|answer| answer.status().as_u16()) {
                Some(status @ 400..) => {
                    Self::new(action, Kind::of_status(status), format!("unreadable answer with status {status}"))
                }
                _ => Self::from_cause(action, error),
            },
        }
    }

    pub(super) fn from_cause(action: &'static str, error: &(dyn StdError + 'static)) -> Self {
        let causes = || std::iter::successors(Some(error), |cause| (*cause).source());
        if causes().any(|cause| cause.is::<CredentialsError>()) {
            return Self::new(action, Kind::Credentials, "no credentials were found");
        }
        Self::new(action, Kind::Unanswered, causes().last().unwrap_or(error))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} failed: {}", self.action, self.detail.trim_end_matches('.'))?;
        match self.kind {
            Kind::Credentials => {
                f.write_str("; give the task a role (taskRoleArn), or set AWS_PROFILE or AWS_ACCESS_KEY_ID")
            }
            Kind::Region => f.write_str("; set AWS_REGION"),
            Kind::Denied => {
                let needed = match self.action {
                    // Without the second, S3 answers for a missing object as for a forbidden one.
                    "s3:GetObject" => "s3:GetObject and s3:ListBucket",
                    "sqs:DeleteMessageBatch" => "sqs:DeleteMessage",
                    action => action,
                };
                write!(f, "; allow {needed} in the task role's IAM policy")
            }

            Kind::NotFound => f.write_str("; check the name, the region and the account"),
            Kind::Throttled | Kind::Conflict | Kind::Unanswered | Kind::Other => Ok(()),
        }
    }
}

impl StdError for Error {}
