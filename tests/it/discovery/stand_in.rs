//! The stand-in refuses what AWS refuses. Were it lax, the other tests would prove little.

use std::time::{Duration, UNIX_EPOCH};

use berthgate::demo::aws::{Aws, Definition, Instance, Network, Task};
use serde_json::{Value, json};

use crate::support::{Wire, own_ip, request};

pub async fn call(aws: &Aws, call: &str, signed_for: &str, input: Value) -> Value {
    let target = call.replace("ecs:", "AmazonEC2ContainerServiceV20141113.").replace("logs:", "Logs_20140328.");
    let target = format!("X-Amz-Target: {}", target.replace("servicediscovery:", "Route53AutoNaming_v20170314."));
    let scope = format!("test/20260101/eu-west-1/{signed_for}/aws4_request");
    let authorization = format!("Authorization: AWS4-HMAC-SHA256 Credential={scope}, Signature=0");
    let headers = [&target, &authorization, "X-Amz-Date: 20260101T000000Z", "Content-Type: application/x-amz-json-1.1"];
    let mut wire = Wire::connect(aws.endpoint().trim_start_matches("http://").parse().unwrap()).await;
    let response = wire.exchange(request("POST /", &headers, input.to_string().as_bytes())).await;
    serde_json::from_slice(&response.body).unwrap()
}

#[tokio::test]
async fn ecs_pages_limits_batches_and_withholds_tags() {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster("default");
    let names: Vec<_> = (0..11).map(|n| format!("s{n}")).collect();
    names.iter().for_each(|name| aws.put_service("default", name, &[("team", "a")]));
    let ecs = async |action: &str, input| call(&aws, &format!("ecs:{action}"), "ecs", input).await;

    let first = ecs("ListServices", json!({})).await;
    assert_eq!(first["serviceArns"].as_array().unwrap().len(), 10);
    let last = ecs("ListServices", json!({"nextToken": first["nextToken"]})).await;
    assert_eq!((last["serviceArns"].as_array().unwrap().len(), last.get("nextToken")), (1, None));

    let plain = ecs("DescribeServices", json!({"services": ["s0", "gone"]})).await;
    assert_eq!((plain["services"][0].get("tags"), &plain["failures"][0]["reason"]), (None, &json!("MISSING")));
    let tagged = ecs("DescribeServices", json!({"services": ["s0"], "include": ["TAGS"]})).await;
    assert_eq!(tagged["services"][0]["tags"], json!([{"key": "team", "value": "a"}]));

    assert_eq!(ecs("DescribeServices", json!({"services": names})).await["__type"], "InvalidParameterException");
    assert_eq!(ecs("DescribeTasks", json!({"tasks": vec!["t"; 101]})).await["__type"], "InvalidParameterException");
    assert_eq!(call(&aws, "ecs:ListTasks", "s3", json!({})).await["__type"], "InvalidSignatureException");
    assert_eq!(aws.misuses().len(), 3);
}

#[tokio::test]
async fn cloud_map_gives_100_instances_by_default_and_knows_a_namespace_by_its_http_name() {
    let aws = Aws::start().await.unwrap();
    aws.add_namespace("apps", "apps-second");
    aws.put_registry("apps", "web", &[]);
    (0..101).for_each(|n| aws.register("apps", "web", Instance::new(&n.to_string(), own_ip().into(), None)));
    let discover = async |namespace: &str| {
        let input = json!({"NamespaceName": namespace, "ServiceName": "web"});
        call(&aws, "servicediscovery:DiscoverInstances", "servicediscovery", input).await
    };

    assert_eq!(discover("apps-second").await["Instances"].as_array().unwrap().len(), 100);
    assert_eq!(discover("apps").await["__type"], "NamespaceNotFound");
}

#[tokio::test]
#[should_panic = "AWS refuses the tag"]
async fn a_tag_outside_the_alphabet_cannot_be_set() {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster("default");
    aws.put_service("default", "web", &[("host-header", "*.example.com")]);
}

#[tokio::test]
async fn run_task_is_idempotent_and_checks_tags_and_network() {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster("default");
    aws.define(Definition::new("web", Network::Awsvpc, 8080));
    let run = async |key: &str, value: Value| {
        let network = json!({"awsvpcConfiguration": {"subnets": ["subnet-1"]}});
        let mut input = json!({"taskDefinition": "web", "networkConfiguration": network, "clientToken": "1"});
        input[key] = value;
        call(&aws, "ecs:RunTask", "ecs", input).await
    };

    for (key, value) in [
        ("networkConfiguration", Value::Null),
        ("tags", json!([{"key": "Subdomain", "value": "pr-*"}])),
        ("startedBy", json!("a:b")),
        ("overrides", json!({"containerOverrides": [{"name": "other"}]})),
    ] {
        assert_eq!(run(key, value).await["__type"], "InvalidParameterException", "{key}");
    }
    assert_eq!(run("count", json!(1)).await, run("count", json!(1)).await);
    assert_eq!(run("count", json!(2)).await["__type"], "ConflictException");
    assert_eq!(aws.tasks("default").len(), 1);
}

#[tokio::test]
async fn log_events_page_both_ways_and_repeat_the_token_at_the_end() {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster("default");
    let definition = aws.define(Definition::new("web", Network::Awsvpc, 8080));
    let id = aws.run_task("default", Task::new("web", &definition, own_ip().into()));
    (0..3).for_each(|n| aws.log(&id, "app", UNIX_EPOCH + Duration::from_secs(n), &n.to_string()));

    for (from_head, key, pages) in
        [(true, "nextForwardToken", ["01", "2", ""]), (false, "nextBackwardToken", ["12", "0", ""])]
    {
        let stream = format!("ecs/app/{id}");
        let mut input =
            json!({"logGroupName": "/ecs/web", "logStreamName": stream, "limit": 2, "startFromHead": from_head});
        for page in pages {
            let output = call(&aws, "logs:GetLogEvents", "logs", input.clone()).await;
            let messages = output["events"].as_array().unwrap().iter().map(|event| event["message"].as_str().unwrap());
            assert_eq!((&*messages.collect::<String>(), output[key] == input["nextToken"]), (page, page.is_empty()));
            input["nextToken"] = output[key].clone();
        }
    }
}
