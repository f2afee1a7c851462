//! `iam-policy` against the calls that berthgate really makes.

use std::collections::BTreeSet;

use berthgate::demo::aws::{Definition, Network, Status, Task};
use serde_json::{Value, json};

use super::cloud::{CLUSTER, Cloud, NAMESPACE, patiently};
use super::events::Bus;
use super::moto::BUCKET;
use super::records::{Zone, public_task};
use crate::previews::rig::{self, HOUR, Rig};
use crate::support::{Proxy, Setup, command, finish, own_ip};

pub async fn policy(yaml: &str) -> Value {
    let printed = finish(&mut command(&["iam-policy", "--config-yaml", yaml]), b"").await;
    serde_json::from_str(&printed.stdout).expect(&printed.stderr)
}

async fn allowed(yaml: &str) -> BTreeSet<String> {
    let policy = policy(yaml).await;
    let actions = policy["Statement"].as_array().unwrap().iter().flat_map(|it| it["Action"].as_array().unwrap());
    // AWS looks at these when it answers a GetObject or a RunTask.
    let implied = ["s3:ListBucket", "ecs:TagResource", "iam:PassRole"];
    actions.filter_map(Value::as_str).filter(|action| !implied.contains(action)).map(str::to_owned).collect()
}

async fn called(proxy: &Proxy) -> BTreeSet<String> {
    let page = proxy.metrics().await.0;
    let calls =
        page.lines().filter_map(|line| line.strip_prefix("berthgate_aws_calls_total{api=\"")?.split('"').next());
    calls.map(|call| call.replace("DeleteMessageBatch", "DeleteMessage")).collect()
}

pub async fn assert_policy_is_exact(proxy: &Proxy, yaml: &str) {
    let allowed = allowed(yaml).await;
    patiently(&format!("all of {allowed:?} are called"), async || called(proxy).await.is_superset(&allowed)).await;
    assert_eq!(called(proxy).await, allowed, "{yaml}");
}

fn populate(cloud: &Cloud) {
    populate_bridged(cloud, "web");
    cloud.service("next");
    cloud.begin_blue_green("next");
}

/// A bridge-mode task that Cloud Map lists, which takes the most calls to find.
pub fn populate_bridged(cloud: &Cloud, name: &str) {
    cloud.service(name);
    cloud.put_registry(NAMESPACE, name, &[]);
    let task = Task::new(name, &cloud.define(Definition::new(name, Network::Bridge, 80)), own_ip().into());
    let id = cloud.run_task(CLUSTER, Task { host_ports: [(80, 32768)].into(), ..task });
    cloud.register(NAMESPACE, name, cloud.instance_of(&id, Some(32768)));
}

#[tokio::test]
async fn each_kind_of_discovery_is_allowed_exactly_its_calls() {
    for yaml in [
        "routes: [{respond: {}}]",
        "discovery: {ecs: {clusters: prod}}",
        "discovery: {cloud_map: {namespaces: apps}}",
        "upstreams: {web: {ecs: {cluster: prod, service: web}}}",
        "task_hosts: [{domain: rooms.test, cluster: prod, service: web}]",
        "upstreams: {web: {cloud_map: {namespace: apps, service: web}}}",
    ] {
        let cloud = Cloud::new().await;
        populate(&cloud);
        assert_policy_is_exact(&cloud.start(yaml).await, yaml).await;
    }
}

#[tokio::test]
#[ignore = "needs moto"]
async fn events_state_and_secrets_are_allowed_exactly_their_calls() {
    let bus = Bus::new().await;
    populate(&bus.cloud);
    // With `state`, any tagged service may sleep.
    let _sleeper = bus.cloud.tagged("idle", &[("host-header", "idle.test"), ("berthgate.wake.idle", "1s")]).await;
    bus.moto.create_bucket().await;
    bus.moto.ssm("PutParameter", json!({"Name": "/sticky", "Type": "SecureString", "Value": "x"})).await;
    bus.moto.secrets_manager("CreateSecret", json!({"Name": "admin", "SecretString": "y"})).await;
    // A replica removes its own queue only as it exits, so those calls are seen on one that looks abandoned.
    let other = bus.replica().await;
    patiently("its own sweep is over", async || called(&other).await.contains("sqs:ListQueueTags")).await;
    let orphan = bus.queues().await.remove(0);
    let age = async || {
        bus.moto.sqs("TagQueue", json!({"QueueUrl": orphan, "Tags": {"berthgate-alive": "1"}})).await;
        crate::support::pause(500).await;
        bus.moto.sqs("ListQueueTags", json!({"QueueUrl": orphan})).await["Tags"]["berthgate-alive"] == "1"
    };
    patiently("its tag stays old", age).await;

    let discovery = format!("discovery: {{ecs: {{clusters: prod}}, events: {{topic_arn: '{}'}}}}", bus.topic);
    let yaml = format!("{discovery}\nstate: s3://{BUCKET}/gate\nsticky_secret: ssm:/sticky");
    let yaml = format!("{yaml}\nadmin: {{address: '127.0.0.1:0', token: 'secretsmanager:admin'}}");
    let services = ["S3", "SECRETS_MANAGER", "SNS", "SQS", "SSM"].map(|service| format!("AWS_ENDPOINT_URL_{service}"));
    let setup = services.iter().fold(Setup::new(&yaml), |setup, name| setup.env(name, bus.moto.endpoint()));
    let proxy = bus.cloud.attach(setup).start().await;
    // moto fails a publish that meets a queue as it is deleted.
    proxy.wait_for_diagnostic("removed the event queue").await;
    bus.publish(&json!({})).await;
    assert_policy_is_exact(&proxy, &yaml).await;
}

#[tokio::test]
#[ignore = "needs moto"]
async fn task_records_are_allowed_exactly_their_calls() {
    let (cloud, zone) = (Cloud::new().await, Zone::new().await);
    populate(&cloud);
    public_task(&cloud, "web", 1, Status::Running);
    let proxy = zone.setup(&cloud).start().await;
    assert_policy_is_exact(&proxy, &zone.yaml()).await;
    let records =
        ["route53:ListResourceRecordSets", "route53:ChangeResourceRecordSets", "ec2:DescribeNetworkInterfaces"];
    assert!(called(&proxy).await.is_superset(&records.map(str::to_owned).into()));
}

#[tokio::test]
#[ignore = "needs moto"]
async fn previews_are_allowed_exactly_their_calls() {
    let (rig, zone) = (Rig::new().await, Zone::new().await);
    populate(&rig);
    let _unused = rig.adopted("stale", HOUR, &[]).await;
    rig.define(Definition::new("app-bridged", Network::Bridge, 80));
    let yaml = rig::yaml(json!({"previews.links": {"zone_id": zone.id}, "previews.launch": {"launch_type": "ec2"}}));
    let proxy = zone.attach(&rig, &yaml).start().await;
    proxy.launch("cool", &["app-bridged"]).await;
    proxy.wait_for_preview("cool", "").await;
    proxy.api_get("logs?subdomain=cool").await;
    proxy.api_post("purge", json!({"duration": 300})).await;
    assert_policy_is_exact(&proxy, &yaml).await;
}

#[tokio::test]
async fn wake_is_allowed_exactly_its_calls() {
    for source in [
        "discovery: {interval: 300ms, ecs: {clusters: prod}}\ndefaults: {wake: {idle: 1s}}",
        "upstreams: {web: {ecs: {cluster: prod, service: web}, wake: {idle: 1s}}}",
        "upstreams: {web: {cloud_map: {namespace: apps, service: web}, wake: {idle: 1s}}}",
    ] {
        let (cloud, state) = (Cloud::new().await, tempfile::tempdir().unwrap());
        populate(&cloud);
        let yaml = format!("{source}\nstate: {}", state.path().display());
        assert_policy_is_exact(&cloud.start(&yaml).await, &yaml).await;
    }
}
