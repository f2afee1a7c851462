//! `previews`: a task for each branch, at `BRANCH.domain`.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::str::FromStr;

use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use schemars::JsonSchema;
use serde::Deserialize;

use super::auth::known_login;
use super::checks::{aws_name, check_zone, timeouts};
use super::fault::refuse;
use super::values::from_text;
use super::{Auth, Fault, Host, Listener, Pattern, Route, Secret, Span, Timeouts};

/// ECS allows 50 tags. Two say that a task is a preview, and one may be the added `branch`.
const MOST_PARAMETERS: usize = 47;

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Previews {
    /// What follows a preview's name.
    pub domain: Host,
    /// The host of the API and the page. Default: `previews.` and the domain.
    pub host: Option<Host>,
    /// Default: the cluster in which berthgate runs.
    pub cluster: Option<String>,
    /// What may be launched: families, `family:revision`, or patterns of either.
    pub task_definitions: Vec<Glob>,
    /// What the page's form offers first.
    #[serde(default)]
    pub default_task_definitions: Vec<String>,
    /// What a launch may set. A required `branch`, in `GIT_BRANCH`, is added unless it is here.
    #[serde(default)]
    pub parameters: Vec<Parameter>,
    #[serde(default)]
    pub auth: PreviewAuth,
    #[serde(default)]
    pub launch: Launch,
    /// The container's port, for listeners without `preview_port`. Default: the only mapped one.
    pub port: Option<NonZeroU16>,
    /// For requests to previews.
    #[serde(default)]
    pub timeouts: Timeouts,
    /// Keep an A record `CONTAINER.NAME.zone` to each task, by which a preview's tasks find each other.
    pub links: Option<Links>,
    /// Stop unused previews on a schedule.
    pub purge: Option<Purge>,
    /// As mirage-ecs's flag: the API takes forms too, and `SUBDOMAIN` is in base64.
    #[serde(default)]
    pub compat_v1: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Parameter {
    /// Its name in the API and in the task's tags.
    pub name: String,
    /// The variable that every container gets.
    pub env: Option<String>,
    /// A regular expression that must be found in the value.
    pub rule: Option<Pattern>,
    pub default: Option<String>,
    pub description: Option<String>,
    pub required: bool,
    /// The page and the API never show its value.
    pub mask: bool,
    /// Choices for the page's form. Only `rule` limits the API.
    pub options: Vec<Choice>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Choice {
    pub label: Option<String>,
    pub value: String,
}

/// Each names a login, or is `none`.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct PreviewAuth {
    /// For `/api`. It must be given, since a launch runs code.
    pub api: Option<String>,
    /// For the page. Default: that of `api`.
    pub page: Option<String>,
    /// For the previews themselves. Default: `defaults.auth`.
    pub visitors: Option<String>,
    /// Signs the cookie that the page sets, and that listeners with `preview_cookie` ask for.
    pub cookie_secret: Option<Secret>,
}

/// How tasks are run.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Launch {
    /// Default: `fargate`, unless there are `capacity_providers`.
    pub launch_type: Option<LaunchType>,
    pub capacity_providers: Vec<CapacityProvider>,
    /// Default: the network of berthgate's own service.
    pub subnets: Vec<String>,
    pub security_groups: Vec<String>,
    pub assign_public_ip: bool,
    /// Allow ECS Exec. Default: true.
    pub execute_command: bool,
    /// How long a relaunch may take to get ready before it is stopped. Default: 15m.
    pub timeout: Span,
}

impl Default for Launch {
    fn default() -> Self {
        Self {
            launch_type: Default::default(),
            capacity_providers: Default::default(),
            subnets: Default::default(),
            security_groups: Default::default(),
            assign_public_ip: Default::default(),
            execute_command: true,
            timeout: Span::secs(900),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LaunchType {
    Fargate,
    Ec2,
    External,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct CapacityProvider {
    pub name: String,
    #[serde(default)]
    pub weight: u16,
    #[serde(default)]
    pub base: u16,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Links {
    /// The Route 53 hosted zone.
    pub zone_id: String,
    #[serde(default)]
    pub exclude_containers: Vec<Glob>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    /// EventBridge's cron, in local time: `13 4 * * ? *`.
    pub schedule: Schedule,
    /// How long a preview must have run, and had no request. At least 5m.
    pub duration: Span,
    /// Names to spare.
    #[serde(default)]
    pub excludes: Vec<String>,
    /// Tags to spare, as `Key:Value`.
    #[serde(default)]
    pub exclude_tags: Vec<String>,
    /// Spares the names in which it is found.
    pub exclude_regexp: Option<Pattern>,
}

impl Purge {
    pub const SHORTEST: Span = Span::secs(300);
}

impl Previews {
    pub fn host(&self) -> Host {
        self.host.clone().unwrap_or_else(|| self.domain.child("previews"))
    }

    /// Empty until the loader has filled in berthgate's own.
    pub fn cluster(&self) -> &str {
        self.cluster.as_deref().unwrap_or_default()
    }

    pub fn parameters(&self) -> Vec<Parameter> {
        let name = "branch".to_owned();
        let env = Some("GIT_BRANCH".to_owned());
        let branch = Some(Parameter { name, env, required: true, ..Parameter::default() });
        let branch = branch.filter(|branch| self.parameters.iter().all(|own| own.name != branch.name));
        self.parameters.iter().cloned().chain(branch).collect()
    }

    /// Whether `family` or `family:revision` may be launched.
    pub fn allows(&self, definition: &str) -> bool {
        let family = definition.split(':').next().unwrap_or_default();
        self.task_definitions.iter().any(|allowed| allowed.0.matches(family) || allowed.0.matches(definition))
    }

    pub(super) fn check(
        &self,
        routes: &[Route],
        listeners: &[Listener],
        logins: &BTreeMap<String, Auth>,
    ) -> Result<(), Fault> {
        if let Some((key, _)) =
            [("domain", &self.domain), ("host", &self.host())].iter().find(|it| it.1.suffix().is_some())
        {
            return refuse(key, "leave out the `*.`");
        }
        let own = [self.host(), self.domain.wildcard()];
        if let Some(host) = routes.iter().flat_map(|route| route.hosts()).find(|host| own.contains(host)) {
            return Err(Fault::new(format!("a route has the host {host} too; give each its own")));
        }
        self.cluster.iter().try_for_each(|name| aws_name("cluster", name))?;
        if self.task_definitions.is_empty() {
            return refuse("task_definitions", "the list is empty; name the families that may be launched");
        }
        if let Some(name) =
            self.default_task_definitions.iter().find(|name| !self.allows(name.rsplit('/').next().unwrap_or(name)))
        {
            return refuse(
                "default_task_definitions",
                format!("`{name}` is not among `task_definitions`; add it there"),
            );
        }
        self.auth.check(listeners, logins).map_err(|fault| fault.under("auth"))?;
        if self.parameters.len() > MOST_PARAMETERS {
            return refuse("parameters", format!("the limit is {MOST_PARAMETERS}, since each becomes a tag"));
        }
        for (at, parameter) in self.parameters.iter().enumerate() {
            parameter.check(&self.parameters[..at]).map_err(|fault| fault.under(format!("parameters.{at}")))?;
        }
        self.launch.check().map_err(|fault| fault.under("launch"))?;
        self.links.iter().try_for_each(|links| check_zone("links.zone_id", &links.zone_id))?;
        match &self.purge {
            Some(purge) if purge.duration < Purge::SHORTEST => refuse("purge.duration", "the shortest is 5m"),
            Some(purge) if purge.exclude_tags.iter().any(|tag| !tag.contains(':')) => {
                refuse("purge.exclude_tags", "write each as Key:Value")
            }
            _ => timeouts(self.timeouts),
        }
    }
}

impl PreviewAuth {
    pub fn page(&self) -> Option<&String> {
        self.page.as_ref().or(self.api.as_ref())
    }

    fn check(&self, listeners: &[Listener], logins: &BTreeMap<String, Auth>) -> Result<(), Fault> {
        if self.api.is_none() {
            return refuse(
                "api",
                "a launch runs code in your account, so name a login here; write `none` to let in whoever reaches it",
            );
        }
        if self.cookie_secret.is_none() && listeners.iter().any(|listener| listener.preview_cookie) {
            return refuse("cookie_secret", "a listener has `preview_cookie`, which needs it; add it");
        }
        let named = [("api", &self.api), ("page", &self.page), ("visitors", &self.visitors)];
        named.into_iter().try_for_each(|(key, name)| known_login(key, name.as_deref(), logins))
    }
}

impl Parameter {
    /// Whether ECS allows this in a tag.
    pub fn fits_tag(text: &str) -> bool {
        text.chars().all(|c| c.is_alphanumeric() || " _./=+-:@".contains(c))
    }

    /// The error says what is wrong with the value, without quoting it.
    pub fn admit(&self, value: &str) -> Result<(), String> {
        match &self.rule {
            _ if value.chars().count() > 255 => Err("is longer than the limit of 255 characters".to_owned()),
            _ if !Self::fits_tag(value) => {
                Err("becomes an ECS tag, so it can hold only letters, digits, spaces and _./=+-:@".to_owned())
            }
            Some(rule) if !rule.0.is_match(value.as_bytes()) => Err(format!("does not match the rule {}", rule.0)),
            _ => Ok(()),
        }
    }

    fn check(&self, earlier: &[Self]) -> Result<(), Fault> {
        let name = self.name.to_ascii_lowercase();
        if !(1..=128).contains(&name.len()) || !Self::fits_tag(&name) || name.starts_with("aws:") {
            return refuse("name", "it becomes a tag's key, so give 1 to 128 letters, digits, spaces and _./=+-:@");
        }
        if ["managedby", "subdomain", "taskdef"].contains(&&*name) || earlier.iter().any(|it| it.name == self.name) {
            return refuse("name", "this name is taken; choose another");
        }
        let taken = |env: &String| {
            ["", "SUBDOMAIN", "SUBDOMAINRAW"].contains(&&**env) || earlier.iter().any(|it| it.env == self.env)
        };
        if self.env.as_ref().is_some_and(taken) {
            return refuse("env", "this variable is empty or taken; choose another");
        }
        if self.mask && !self.options.is_empty() {
            return refuse("mask", "the form would show the values in `options`; remove one of the two");
        }
        let default = self.default.as_deref().filter(|value| !value.is_empty());
        default.map_or(Ok(()), |value| self.admit(value)).or_else(|cause| refuse("default", format!("it {cause}")))
    }
}

impl Launch {
    fn check(&self) -> Result<(), Fault> {
        match self {
            Self { launch_type: Some(_), capacity_providers, .. } if !capacity_providers.is_empty() => {
                refuse("launch_type", "ECS takes this or `capacity_providers`; remove one")
            }
            Self { subnets, .. }
                if subnets.is_empty() && (!self.security_groups.is_empty() || self.assign_public_ip) =>
            {
                refuse("subnets", "`security_groups` and `assign_public_ip` need them; add them")
            }
            Self { capacity_providers: several, .. }
                if several.len() > 1 && several.iter().all(|it| it.weight == 0) =>
            {
                refuse("capacity_providers", "every weight is zero, which ECS refuses; give one a weight above 0")
            }
            Self { timeout, .. } if timeout.0.is_zero() => {
                refuse("timeout", "no task starts that fast; use a longer one")
            }
            _ => Ok(()),
        }
    }
}

from_text!(Glob "string", Schedule "string");

/// A name, or a pattern with `*`, `?` and `[a-z]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Glob(pub glob::Pattern);

impl FromStr for Glob {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The library gives `**` a meaning for paths.
        let mut single: Vec<_> = text.chars().collect();
        single.dedup_by(|a, b| (*a, *b) == ('*', '*'));
        let is_class = |rest: &str| {
            rest.split_once(']').is_some_and(|(it, _)| !it.is_empty() && !it.starts_with('-') && !it.ends_with('-'))
        };
        match glob::Pattern::new(&String::from_iter(single)) {
            Ok(pattern) if !text.is_empty() && text.split('[').skip(1).all(is_class) => Ok(Self(pattern)),
            _ => Err(format!("`{text}` is not a name or a pattern; write it like web, web-* or pr-[0-9]")),
        }
    }
}

#[derive(Debug, Clone)]
pub struct Schedule(pub Box<Cron>);

impl PartialEq for Schedule {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let fields = text.strip_prefix("cron(").and_then(|rest| rest.strip_suffix(')')).unwrap_or(text);
        let fix = "write minute, hour, day, month, weekday and year, like `13 4 * * ? *`";
        if fields.split_whitespace().count() != 6 {
            return Err(format!("`{text}` does not have six fields; {fix}"));
        }
        let parser = CronParser::builder().seconds(Seconds::Required).year(Year::Required);
        let parsed = parser.alternative_weekdays(true).sloppy_ranges(true).build().parse(&format!("0 {fields}"));
        parsed.map(|cron| Self(Box::new(cron))).map_err(|error| format!("`{text}` is not a schedule ({error}); {fix}"))
    }
}

#[cfg(test)]
mod tests {
    use chrono::{TimeZone, Utc};

    use super::*;

    #[test]
    fn schedules_mean_what_they_do_in_eventbridge() {
        let monday_noon = Utc.with_ymd_and_hms(2026, 12, 21, 12, 0, 0).unwrap();
        let cases = [
            ("13 4 * * ? *", "2026-12-22 04:13"),
            ("cron(0/20 * * * ? *)", "2026-12-21 12:20"),
            ("0 8 ? * 1 *", "2026-12-27 08:00"),
            ("0 8 ? * MON-FRI *", "2026-12-22 08:00"),
            ("0 0 L * ? *", "2026-12-31 00:00"),
            ("0 0 ? * 6#3 2027", "2027-01-15 00:00"),
        ];
        for (text, expected) in cases {
            let next = text.parse::<Schedule>().unwrap().0.find_next_occurrence(&monday_noon, false).unwrap();
            assert_eq!(next.format("%F %R").to_string(), expected, "{text}");
        }
        for text in ["13 4 * * *", "60 4 * * ? *", "daily"] {
            assert!(text.parse::<Schedule>().is_err(), "{text}");
        }
    }

    #[test]
    fn several_capacity_providers_need_a_weight() {
        let passes = |weights: &[u16]| {
            let providers = weights.iter().map(|&weight| CapacityProvider { name: "p".to_owned(), weight, base: 0 });
            Launch { capacity_providers: providers.collect(), ..Launch::default() }.check().is_ok()
        };
        assert_eq!([passes(&[0]), passes(&[0, 1]), passes(&[0, 0])], [true, true, false]);
    }

    #[test]
    fn a_masked_parameter_cannot_list_its_values() {
        let masked = Parameter { name: "key".to_owned(), mask: true, ..Parameter::default() };
        assert!(masked.check(&[]).is_ok());
        let options = vec![Choice { label: None, value: "hush".to_owned() }];
        assert!(Parameter { options, ..masked }.check(&[]).is_err());
    }

    #[test]
    fn patterns_follow_gos_rules() {
        assert!("a**z".parse::<Glob>().unwrap().0.matches("abcz"));
        for text in ["a[", "a[]b]", "a[b-]", "a[-b]", ""] {
            assert!(text.parse::<Glob>().is_err(), "{text}");
        }
    }
}
