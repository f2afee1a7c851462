//! A value that must not reach a log, a metric or a page, and the ways to say where it is kept.
//!
//! A reference is public: it stands in task definitions and repositories. So text that only resembles one is refused,
//! or a slip of the pen would become the password. No message here quotes the text, which may be a secret after all.

use std::fmt;
use std::str::FromStr;
use std::sync::LazyLock;

use regex::Regex;

use super::values::from_text;

const FORMS: &str = "write ssm:/name, secretsmanager:NAME, the ARN of either, file:/path or ${VARIABLE}";
const WAY_OUT: &str = "if it is the secret itself, put `literal:` before it";

/// What other tools write before the colon, in lower case and without punctuation or a leading `aws`.
const FOREIGN_PREFIXES: [&str; 21] = [
    "asm",
    "env",
    "environment",
    "files",
    "kms",
    "param",
    "parameter",
    "parameters",
    "parameterstore",
    "paramstore",
    "resolve",
    "s3",
    "secret",
    "secrets",
    "sm",
    "smm",
    "ssmparameter",
    "ssms",
    "ssmsecure",
    "systemsmanager",
    "vault",
];

/// A secret, or where to get it: `ssm:/name`, `secretsmanager:NAME`, the ARN of either, or `file:/path`.
#[derive(Clone, PartialEq, Eq)]
pub enum Secret {
    Value(String),
    File(String),
    /// The name or ARN of an SSM parameter, perhaps with `:version` or `:label`.
    Parameter(String),
    Managed(ManagedSecret),
}

/// A secret in Secrets Manager, written as in a task definition: `ID:json-key:version-stage:version-id`.
#[derive(Clone, PartialEq, Eq)]
pub struct ManagedSecret {
    /// A name, or a whole or partial ARN.
    pub id: String,
    pub json_key: Option<String>,
    pub version_stage: Option<String>,
    pub version_id: Option<String>,
}

from_text!(Secret "string");

impl Secret {
    /// Whether this text stands for itself.
    pub fn is_plain(text: &str) -> bool {
        text.is_empty() || text.parse() == Ok(Self::Value(text.to_owned()))
    }

    /// The secret itself; `None` until it has been fetched.
    pub fn reveal(&self) -> Option<&str> {
        match self {
            Self::Value(value) => Some(value),
            _ => None,
        }
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let visible = text.trim_matches(is_invisible);
        if visible.is_empty() || visible == "literal:" {
            return Err("a secret cannot be empty; give one, or remove the key".to_owned());
        }
        let (prefix, rest) = visible.split_once(':').unwrap_or_default();
        let rest = rest.trim_start_matches(is_invisible);
        let parsed = match prefix {
            "literal" => Ok(Self::Value(rest.to_owned())),
            "file" | "ssm" | "secretsmanager" if rest.is_empty() => Err(format!("the name is missing; {FORMS}")),
            "file" => Ok(Self::File(rest.to_owned())),
            "arn" => from_arn(visible),
            "ssm" | "secretsmanager" if rest.starts_with("arn:") => from_arn(rest),
            "ssm" | "secretsmanager" if rest.starts_with("//") => Err(format!("remove the `//`; {FORMS}")),
            "ssm" => check_parameter(rest).map(|()| Self::Parameter(rest.to_owned())),
            "secretsmanager" => ManagedSecret::parse("", rest).map(Self::Managed),
            _ => match resemblance(visible) {
                Some(cause) => Err(format!("{cause}; {FORMS}")),
                None => Ok(Self::Value(text.to_owned())),
            },
        };
        parsed.map_err(|cause| format!("{cause}; {WAY_OUT}"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

impl ManagedSecret {
    /// `text` begins with the secret's name, and `arn_prefix` is what stood before that in an ARN.
    fn parse(arn_prefix: &str, text: &str) -> Result<Self, String> {
        let fields: Vec<_> = text.split(':').collect();
        if !is_made_of(fields[0], "/_+=.@-") {
            return Err("a name in Secrets Manager has only letters, digits and /_+=.@-".to_owned());
        }
        if fields.len() > 4 || (fields.len() > 2 && fields[1] == "SecretString" && !fields[2].is_empty()) {
            return Err("only :json-key:version-stage:version-id may follow the secret's name".to_owned());
        }
        let field = |at: usize| fields.get(at).filter(|field| !field.is_empty()).map(ToString::to_string);
        let id = format!("{arn_prefix}{}", fields[0]);
        Ok(Self { id, json_key: field(1), version_stage: field(2), version_id: field(3) })
    }

    /// Whether AWS takes the id for a whole ARN, which ends in a hyphen and six random characters.
    pub fn is_whole_arn(&self) -> bool {
        let (_, last) = self.id.rsplit_once('-').unwrap_or_default();
        self.id.starts_with("arn:") && last.len() == 6 && is_made_of(last, "")
    }
}

fn from_arn(arn: &str) -> Result<Secret, String> {
    let ["arn", partition, service, region, account, resource] = arn.splitn(6, ':').collect::<Vec<_>>()[..] else {
        return Err("the ARN is cut short; write arn:PARTITION:SERVICE:REGION:ACCOUNT:RESOURCE".to_owned());
    };
    // The region becomes part of a host name.
    let is_plain = |field: &str| is_made_of(field, "-") && !field.contains(char::is_uppercase);
    if !partition.starts_with("aws") || !is_plain(partition) {
        return Err("the ARN's partition is not like `aws` or `aws-cn`".to_owned());
    }
    if !matches!(service, "ssm" | "secretsmanager") {
        return Err("the ARN's service is neither `ssm` nor `secretsmanager`".to_owned());
    }
    if !is_plain(region) {
        return Err("the ARN's region is not like `eu-west-1`".to_owned());
    }
    if account.len() != 12 || !account.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err("the ARN's account is not 12 digits".to_owned());
    }
    if service == "ssm" {
        let name = resource.strip_prefix("parameter/").ok_or("the ARN of a parameter ends in parameter/NAME")?;
        return check_parameter(name).map(|()| Secret::Parameter(arn.to_owned()));
    }
    let name = resource.strip_prefix("secret:").ok_or("the ARN of a secret ends in secret:NAME")?;
    ManagedSecret::parse(&arn[..arn.len() - name.len()], name).map(Secret::Managed)
}

fn check_parameter(text: &str) -> Result<(), String> {
    let fields: Vec<_> = text.split(':').collect();
    // SSM passes these on to Secrets Manager, whose names allow more.
    let marks = if text.contains("aws/reference/secretsmanager/") { "/_+=.@-" } else { "/_.-" };
    if fields.len() > 2 || !fields.iter().all(|field| is_made_of(field, marks)) {
        return Err("a parameter's name has only letters, digits and /_.-, and may end in :VERSION or :LABEL".into());
    }
    Ok(())
}

/// Why text that is no reference looks like one.
fn resemblance(text: &str) -> Option<&'static str> {
    static VARIABLE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^(\$[A-Z]+(_[A-Z0-9]+)+|\$\(\w+\)|%[A-Z]+(_[A-Z0-9]+)+%)$").expect("it is valid")
    });
    let lower = text.to_lowercase().replace(is_invisible, "");
    let (prefix, _) = lower.split_once(':').unwrap_or_default();
    let letters = prefix.replace(|c: char| !c.is_alphanumeric(), "");
    let letters = letters.trim_start_matches("aws");
    let is_known = ["arn", "file", "literal", "secretsmanager", "ssm"].contains(&letters);

    if lower.contains("{{resolve:") {
        Some("only CloudFormation fills in {{resolve:…}}, and it has not")
    } else if (lower.starts_with("{{") && lower.ends_with("}}")) || VARIABLE.is_match(text) {
        Some("it looks like a placeholder that was not filled in")
    } else if is_known && prefix == letters {
        Some("the prefix of a reference is in lower case, with no space in it")
    } else if is_known || strsim::damerau_levenshtein(letters, "secretsmanager") <= 2 {
        Some("it looks like a reference with a misspelt prefix, or in quotes")
    } else if FOREIGN_PREFIXES.contains(&letters) || lower.starts_with("op://") || lower.starts_with("ref+") {
        Some("it looks like a reference of a kind that berthgate does not know")
    } else if ["arn:aws", "aws:ssm:", "secretsmanager:", "ssm:/", "file:/"].iter().any(|mark| lower.contains(mark)) {
        Some("a reference must be the whole value, with no text before it")
    } else if ["ssm/", "secretsmanager/", "/aws/reference/", "/run/secrets/"].iter().any(|it| lower.starts_with(it)) {
        Some("it looks like a reference without its prefix or colon")
    } else {
        None
    }
}

fn is_made_of(text: &str, marks: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c))
}

/// White space, a byte-order mark, and the marks of no width that copying from a web page brings along.
fn is_invisible(c: char) -> bool {
    c.is_whitespace()
        || matches!(c, '\u{feff}' | '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}')
}
