//! `iam-policy`: the calls that a configuration leads to, on the fewest resources that it can name.

use serde_json::{Value, json};

use crate::aws::queue_prefix;
use crate::config::{Acme, Config, Events, Location, ManagedSecret, Previews, Secret, Upstream};
use crate::discovery::{short_name, snapshot};

const RECORDS: [&str; 2] = ["route53:ListResourceRecordSets", "route53:ChangeResourceRecordSets"];

#[derive(Default)]
struct Statements(Vec<Value>);

/// `file` is where the configuration itself is read from.
pub fn policy(mut config: Config, file: Option<&Location>) -> Value {
    let mut statements = Statements::default();
    statements.discovery(&config);
    config.discovery.events.iter().for_each(|events| statements.events(events));
    if let Some(Location::S3 { bucket, key }) = file {
        statements.allow("ReadConfiguration", &["s3:GetObject"], [format!("arn:*:s3:::{bucket}/{key}")]);
    }
    if let Some(Location::S3 { bucket, key }) = config.state.as_ref().map(snapshot::object) {
        statements.allow("KeepState", &["s3:GetObject", "s3:PutObject"], [format!("arn:*:s3:::{bucket}/{key}")]);
        // Never called, but without it S3 answers for a missing object as for a forbidden one.
        statements.allow("SeeThatStateIsMissing", &["s3:ListBucket"], [format!("arn:*:s3:::{bucket}")]);
    }
    config.acme.iter().zip(&config.state).for_each(|(acme, state)| statements.acme(acme, state));
    let zones = config.task_hosts.iter().flat_map(|hosts| &hosts.records).map(|records| zone(&records.zone_id));
    statements.allow("KeepTaskRecords", &RECORDS, zones);
    let recorded = config.task_hosts.iter().filter(|hosts| hosts.records.is_some());
    let names: Vec<_> = recorded.map(|hosts| hosts.wildcard().to_string()).collect();
    statements.only_records(&names);
    statements.allow("FindPublicAddresses", &["ec2:DescribeNetworkInterfaces"], names.first().map(|_| "*"));
    config.previews.iter().for_each(|previews| statements.previews(previews));
    statements.rollbacks(&config);
    config.state.iter().for_each(|state| statements.wake(&config, state));
    if config.auth.values().any(|auth| auth.oidc.is_some())
        && let Some(Location::S3 { bucket, key }) = config.state.as_ref().map(|state| state.join("auth/*"))
    {
        statements.allow("AgreeOnRefreshes", &["s3:GetObject", "s3:PutObject"], [format!("arn:*:s3:::{bucket}/{key}")]);
    }
    statements.secrets(&mut config);
    json!({"Version": "2012-10-17", "Statement": statements.0})
}

/// A version or a label after the name is no part of the resource.
fn parameter(name: &str) -> String {
    let parts: Vec<_> = name.split(':').take(6).collect();
    if name.starts_with("arn:") {
        parts.join(":")
    } else {
        format!("arn:*:ssm:*:*:parameter/{}", parts[0].trim_start_matches('/'))
    }
}

/// IAM judges by a secret's whole ARN, which ends in six random characters. A `*` would match longer names too.
fn managed_secret(secret: &ManagedSecret) -> String {
    if secret.is_whole_arn() {
        secret.id.clone()
    } else if secret.id.starts_with("arn:") {
        format!("{}-??????", secret.id)
    } else {
        secret_named(&secret.id)
    }
}

fn secret_named(name: &str) -> String {
    format!("arn:*:secretsmanager:*:*:secret:{name}-??????")
}

fn zone(id: &str) -> String {
    format!("arn:*:route53:::hostedzone/{id}")
}

impl Statements {
    fn secrets(&mut self, config: &mut Config) {
        let mut parameters = Vec::new();
        let mut managed = Vec::new();
        for (_, secret) in config.secrets() {
            match secret {
                Secret::Parameter(name) => parameters.push(parameter(name)),
                Secret::Managed(secret) => managed.push(managed_secret(secret)),
                Secret::Value(_) | Secret::File(_) => {}
            }
        }
        // SSM reads these from Secrets Manager with the caller's permissions.
        let passed_on = parameters.iter().filter_map(|arn| arn.split_once(":parameter/aws/reference/secretsmanager/"));
        managed.extend(passed_on.map(|(_, name)| secret_named(name)));
        self.allow("ReadSecrets", &["ssm:GetParameter"], parameters);
        self.allow("ReadManagedSecrets", &["secretsmanager:GetSecretValue"], managed);
    }

    fn acme(&mut self, acme: &Acme, state: &Location) {
        let objects = ["certs/*", "acme/*"].into_iter().filter_map(|name| match state.join(name) {
            Location::S3 { bucket, key } => Some(format!("arn:*:s3:::{bucket}/{key}")),
            Location::Disk(_) => None,
        });
        self.allow("KeepCertificates", &["s3:GetObject", "s3:PutObject"], objects);
        self.allow("KeepAccountKey", &["ssm:GetParameter", "ssm:PutParameter"], acme.key_parameter().map(parameter));
        self.allow("NotifyOfOrders", &["sns:Publish"], &acme.notify);
        self.allow("AwaitChallenges", &["route53:GetChange"], acme.zone().map(|_| "arn:*:route53:::change/*"));
        self.allow("PublishChallenges", &RECORDS, acme.zone().map(zone));
        self.only_records(acme.zone().map(|_| "_acme-challenge.*".to_owned()).as_slice());
    }

    fn previews(&mut self, previews: &Previews) {
        let cluster = previews.cluster.as_deref().map_or("*", short_name);
        let definitions = previews.task_definitions.iter().map(|allowed| {
            // IAM has no character classes.
            let parts: Vec<_> = allowed.0.as_str().split(['[', ']']).step_by(2).collect();
            let revision = if allowed.0.as_str().contains(':') { "" } else { ":*" };
            format!("arn:*:ecs:*:*:task-definition/{}{revision}", parts.join("?"))
        });
        let tasks = [format!("arn:*:ecs:*:*:task/{cluster}/*")];
        self.allow("LaunchPreviews", &["ecs:RunTask"], definitions);
        self.only_if("ArnLike", "ecs:cluster", format!("arn:*:ecs:*:*:cluster/{cluster}"));
        self.allow("TagPreviews", &["ecs:TagResource"], &tasks);
        self.only_if("StringEquals", "ecs:CreateAction", "RunTask");
        // Which roles is in the task definitions, not in the configuration.
        self.allow("PassPreviewRoles", &["iam:PassRole"], ["*"]);
        self.only_if("StringEquals", "iam:PassedToService", "ecs-tasks.amazonaws.com");
        self.allow("StopPreviews", &["ecs:StopTask"], &tasks);
        self.only_if("StringEquals", "aws:ResourceTag/ManagedBy", "Mirage");
        self.allow("CountVisits", &["cloudwatch:PutMetricData"], ["*"]);
        self.only_if("StringEquals", "cloudwatch:namespace", "mirage-ecs");
        self.allow("ReadVisitsAndLogs", &["cloudwatch:GetMetricData", "logs:GetLogEvents"], ["*"]);
        let actions = [&["route53:GetHostedZone"], &RECORDS[..]].concat();
        self.allow("KeepPreviewLinks", &actions, previews.links.iter().map(|links| zone(&links.zone_id)));
    }

    fn wake(&mut self, config: &Config, state: &Location) {
        let before = self.0.len();
        let any = "arn:*:ecs:*:*:service/*".to_owned();
        let named = config.upstreams.values().filter(|spec| spec.wake.is_some()).filter_map(|spec| match &spec.ecs {
            Some(it) => Some(format!("arn:*:ecs:*:*:service/{}/{}", short_name(&it.cluster), short_name(&it.service))),
            // Only its instances say which ECS service it is.
            None => spec.cloud_map.as_ref().map(|_| any.clone()),
        });
        self.allow("ScaleNamedServices", &["ecs:UpdateService"], named);
        let clusters = config.discovery.ecs.clusters.iter();
        let watched = if config.discovery.cloud_map.namespaces.is_empty() {
            clusters.map(|name| format!("arn:*:ecs:*:*:service/{}/*", short_name(name))).collect()
        } else {
            vec![any]
        };
        self.allow("ScaleTaggedServices", &["ecs:UpdateService"], &watched);
        if !watched.is_empty() && config.defaults.plain().1.wake.is_none() {
            self.only_if("Null", "aws:ResourceTag/berthgate.wake.idle", "false");
        }
        if let (true, Location::S3 { bucket, key }) = (self.0.len() > before, state.join("wake.json")) {
            self.allow("ShareActivity", &["s3:GetObject", "s3:PutObject"], [format!("arn:*:s3:::{bucket}/{key}")]);
        }
    }

    /// Only where the file asks for it. A tag may ask too, but whoever writes the policy decides whether that works.
    fn rollbacks(&mut self, config: &Config) {
        let asks = |spec: &Upstream| spec.rollout.as_ref().is_some_and(|rollout| rollout.rollback);
        let mut services = Vec::new();
        for spec in config.upstreams.values().filter(|spec| asks(spec)) {
            services
                .extend(spec.ecs.iter().map(|it| format!("{}/{}", short_name(&it.cluster), short_name(&it.service))));
            // Only its instances say which ECS service it is.
            services.extend(spec.cloud_map.iter().map(|_| "*/*".to_owned()));
        }
        if asks(&config.defaults.plain().1) {
            if config.discovery.cloud_map.namespaces.is_empty() {
                services.extend(config.discovery.ecs.clusters.iter().map(|name| format!("{}/*", short_name(name))));
            } else {
                services.push("*/*".to_owned());
            }
        }
        let resources = services.iter().flat_map(|service| {
            [format!("arn:*:ecs:*:*:service/{service}"), format!("arn:*:ecs:*:*:service-deployment/{service}/*")]
        });
        self.allow("RollBackDeployments", &["ecs:StopServiceDeployment"], resources);
    }

    /// Narrows the last statement.
    fn only_if(&mut self, operator: &str, key: &str, value: impl Into<Value>) {
        if let Some(statement) = self.0.last_mut() {
            statement["Condition"] = json!({operator: {key: value.into()}});
        }
    }

    /// Narrows the last statement to records with these names, if there are any.
    fn only_records(&mut self, names: &[String]) {
        if !names.is_empty() {
            self.only_if("ForAllValues:StringLike", "route53:ChangeResourceRecordSetsNormalizedRecordNames", names);
        }
    }

    fn discovery(&mut self, config: &Config) {
        let watches_namespaces = !config.discovery.cloud_map.namespaces.is_empty();
        let uses_cloud_map = watches_namespaces || config.upstreams.values().any(|spec| spec.cloud_map.is_some());
        if uses_cloud_map {
            let mut actions = ["ListNamespaces", "ListServices", "DiscoverInstances"].to_vec();
            if watches_namespaces {
                actions.extend(["ListTagsForResource", "GetServiceAttributes"]);
            }
            let actions: Vec<_> = actions.iter().map(|action| format!("servicediscovery:{action}")).collect();
            self.allow("ReadCloudMap", &actions, ["*"]);
        }
        let named = config.upstreams.values().flat_map(|spec| &spec.ecs).map(|service| &service.cluster);
        let named = named.chain(config.task_hosts.iter().map(|hosts| &hosts.cluster));
        let named = named.chain(config.previews.iter().flat_map(|previews| &previews.cluster));
        // Which cluster berthgate itself runs in is not known here.
        let reads_own = config.previews.as_ref().is_some_and(|it| it.cluster.is_none() || it.launch.subnets.is_empty());
        let arn = |name: &String| format!("arn:*:ecs:*:*:cluster/{}", short_name(name));
        let mut clusters: Vec<_> = named.chain(&config.discovery.ecs.clusters).map(arn).collect();
        if !uses_cloud_map && !reads_own && clusters.is_empty() {
            return;
        }
        let actions = [
            "ListTasks",
            "DescribeTasks",
            "ListServices",
            "DescribeServices",
            "DescribeServiceDeployments",
            "DescribeContainerInstances",
        ];
        self.allow("ReadClusters", &actions.map(|action| format!("ecs:{action}")), ["*"]);
        // Cloud Map's instances can lead to any cluster.
        if !uses_cloud_map && !reads_own {
            clusters.sort();
            clusters.dedup();
            self.only_if("ArnLike", "ecs:cluster", clusters);
        }
        // IAM cannot narrow these two.
        self.allow("FindTaskAddresses", &["ecs:DescribeTaskDefinition", "ec2:DescribeInstances"], ["*"]);
    }

    fn events(&mut self, events: &Events) {
        let receive = ["sqs:ReceiveMessage", "sqs:DeleteMessage"];
        if let Some(url) = &events.queue_url {
            let mut parts = url.trim_end_matches('/').rsplit('/');
            let name = parts.next().unwrap_or("*");
            let account = parts.next().unwrap_or("*");
            self.allow("ReceiveEvents", &receive, [format!("arn:*:sqs:*:{account}:{name}")]);
        }
        if let Some(topic) = &events.topic_arn {
            let own =
                ["CreateQueue", "DeleteQueue", "GetQueueAttributes", "SetQueueAttributes", "TagQueue", "ListQueueTags"];
            let actions: Vec<_> =
                own.iter().map(|action| format!("sqs:{action}")).chain(receive.map(str::to_owned)).collect();
            self.allow("OwnEventQueues", &actions, [format!("arn:*:sqs:*:*:{}*", queue_prefix(topic))]);
            self.allow("FindOrphanedQueues", &["sqs:ListQueues"], ["*"]);
            self.allow("SubscribeToEvents", &["sns:Subscribe", "sns:Unsubscribe"], [topic]);
        }
    }

    fn allow(&mut self, name: &str, actions: &[impl AsRef<str>], resources: impl IntoIterator<Item = impl ToString>) {
        let actions: Vec<_> = actions.iter().map(AsRef::as_ref).collect();
        let resources: std::collections::BTreeSet<_> = resources.into_iter().map(|arn| arn.to_string()).collect();
        if !resources.is_empty() {
            self.0.push(json!({"Sid": name, "Effect": "Allow", "Action": actions, "Resource": resources}));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_is_allowed_without_its_version() {
        let arn = "arn:aws:ssm:eu-west-1:111122223333:parameter/app/key";
        assert_eq!([parameter(arn), parameter(&format!("{arn}:3"))], [arn; 2]);
        assert_eq!(parameter("/app/key:live"), "arn:*:ssm:*:*:parameter/app/key");
    }
}
