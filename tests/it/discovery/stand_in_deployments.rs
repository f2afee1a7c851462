//! The stand-in deploys, rolls back and stops containers as ECS does.

use std::time::Duration;

use berthgate::demo::aws::{
    Aws, Behaviour, Container, Definition, DeploymentState, Network, Stage, Status, Stop, Strategy, Task,
};
use serde_json::{Value, json};

use super::cloud::{CLUSTER, Cloud, ECS};
use super::stand_in::call;
use crate::support::{Wire, eventually};

async fn ecs(aws: &Aws, action: &str, input: Value) -> Value {
    call(aws, &format!("ecs:{action}"), "ecs", input).await
}

async fn describe_web(aws: &Aws) -> Value {
    ecs(aws, "DescribeServices", json!({"cluster": CLUSTER, "services": ["web"]})).await["services"][0].take()
}

/// The service `web`, with two running tasks of `web:1`. `web:2` is defined too.
async fn account(strategy: Strategy) -> Aws {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster(CLUSTER);
    aws.put_service(CLUSTER, "web", &[]);
    aws.set_strategy(CLUSTER, "web", strategy);
    let mut definition = Definition::new("web", Network::Bridge, 8080);
    definition.containers[0].health_check = true;
    aws.define(definition.clone());
    aws.define(definition);
    aws.scale(CLUSTER, "web", "web:1", 2);
    eventually("its tasks run", async || running(&aws) == ["web:1"; 2]).await;
    aws
}

fn running(aws: &Aws) -> Vec<String> {
    let tasks = aws.tasks(CLUSTER).into_iter().map(|(_, task)| task);
    tasks.filter(|task| task.last_status == Status::Running).map(|task| task.definition).collect()
}

async fn wait_for(aws: &Aws, state: DeploymentState) {
    eventually(&format!("it is {state:?}"), async || aws.deployment(CLUSTER, "web").unwrap().state == state).await;
}

#[tokio::test]
async fn a_rolling_deployment_replaces_the_tasks_with_ones_that_carry_its_id() {
    let aws = account(Strategy::CircuitBreaker).await;
    let id = aws.start_deployment(CLUSTER, "web", "web:2", 2);
    wait_for(&aws, DeploymentState::Completed).await;

    assert_eq!(running(&aws), ["web:2"; 2]);
    let is_marked = |task: &Task| (task.definition == "web:2") == (task.started_by.as_ref() == Some(&id));
    assert!(aws.tasks(CLUSTER).iter().all(|(_, task)| is_marked(task)));
    let service = describe_web(&aws).await;
    assert_eq!(service["deployments"].as_array().unwrap().len(), 1);
    assert_eq!(service["deployments"][0]["id"], id);
    assert_eq!(service["deployments"][0]["rolloutState"], "COMPLETED");
}

#[tokio::test]
async fn the_circuit_breaker_takes_back_a_revision_that_exits_or_fails_its_health_check() {
    let exits = Behaviour { end: Some(Stop::exited(1)), ..Behaviour::default() };
    for behaviour in [exits, Behaviour { unhealthy: true, ..Behaviour::default() }] {
        let aws = account(Strategy::CircuitBreaker).await;
        aws.behave("web:2", behaviour);
        aws.start_deployment(CLUSTER, "web", "web:2", 2);
        wait_for(&aws, DeploymentState::RolledBack).await;

        assert_eq!(running(&aws), ["web:1"; 2]);
        let count = |definition| aws.tasks(CLUSTER).iter().filter(|(_, task)| task.definition == definition).count();
        assert_eq!(count("web:1"), 2, "the old tasks were never stopped");
        assert!(count("web:2") >= 3);
    }
}

#[tokio::test]
async fn blue_runs_until_the_clean_up() {
    let aws = account(Strategy::BlueGreen).await;
    let id = aws.start_deployment(CLUSTER, "web", "web:2", 2);
    aws.set_stage(CLUSTER, "web", Stage::BakeTime, Some(100.0));
    eventually("both run", async || running(&aws) == ["web:1", "web:1", "web:2", "web:2"]).await;

    let arns = [describe_web(&aws).await["currentServiceDeployment"].take()];
    let described = ecs(&aws, "DescribeServiceDeployments", json!({"serviceDeploymentArns": arns})).await;
    let deployment = &described["serviceDeployments"][0];
    assert_eq!(deployment["lifecycleStage"], "BAKE_TIME");
    assert_eq!(deployment["sourceServiceRevisions"][0]["requestedProductionTrafficWeight"], 0.0);
    assert!(deployment["targetServiceRevision"]["arn"].as_str().unwrap().ends_with(&id["ecs-svc".len()..]));
    assert_eq!(running(&aws).len(), 4);

    aws.set_stage(CLUSTER, "web", Stage::CleanUp, None);
    wait_for(&aws, DeploymentState::Completed).await;
    assert_eq!(running(&aws), ["web:2"; 2]);
}

#[tokio::test]
async fn a_stop_can_be_repeated_until_the_rollback_has_ended() {
    let aws = Aws::start().await.unwrap();
    aws.add_cluster(CLUSTER);
    aws.put_service(CLUSTER, "web", &[]);
    let id = aws.start_deployment(CLUSTER, "web", &aws.define(Definition::new("web", Network::Awsvpc, 80)), 1);
    let arn = describe_web(&aws).await["currentServiceDeployment"].as_str().unwrap().to_owned();
    let stop = async |arn: &str, kind: &str| {
        ecs(&aws, "StopServiceDeployment", json!({"serviceDeploymentArn": arn, "stopType": kind})).await
    };

    assert_eq!(stop(&arn, "ABORT").await["__type"], "InvalidParameterException");
    assert_eq!(stop(&id, "ROLLBACK").await["__type"], "InvalidParameterException");
    assert_eq!(stop(&format!("{arn}x"), "ROLLBACK").await["__type"], "ServiceDeploymentNotFoundException");
    let too_many = ecs(&aws, "DescribeServiceDeployments", json!({"serviceDeploymentArns": vec![&arn; 21]})).await;
    assert_eq!(too_many["__type"], "InvalidParameterException");

    for _ in 0..2 {
        assert_eq!(stop(&arn, "ROLLBACK").await["serviceDeploymentArn"], arn);
        let failed = describe_web(&aws).await["deployments"][1].take();
        assert_eq!([&failed["id"], &failed["status"], &failed["rolloutState"]], [&*id, "ACTIVE", "FAILED"]);
    }
    assert_eq!(aws.deployment(CLUSTER, "web").unwrap().stop_calls.len(), 2);
    aws.finish_deployment(CLUSTER, "web");
    assert_eq!(stop(&arn, "ROLLBACK").await["__type"], "ConflictException");
}

#[tokio::test]
async fn berthgate_lets_go_of_a_stopping_task_while_a_sidecar_keeps_its_application_serving() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let mut definition = Definition::new("web", Network::Bridge, 8080);
    let linger = Duration::from_secs(8);
    definition.containers.push(Container {
        depends_on: Some("app".to_owned()),
        linger,
        ..Container::new("sidecar", &[])
    });
    cloud.scale(CLUSTER, "web", &cloud.define(definition), 1);
    let proxy = cloud.start(ECS).await;
    eventually("it serves", async || proxy.status_of("web.test").await == 200).await;

    cloud.scale(CLUSTER, "web", "web:1", 0);
    proxy.wait_for_pool("ecs:prod/web", &[]).await;
    let task = || cloud.tasks(CLUSTER).remove(0).1;
    assert_eq!((task().desired_status, task().last_status), (Status::Stopped, Status::Running));
    let mut direct = Wire::connect((task().ip, task().host_ports[&8080]).into()).await;
    assert_eq!(direct.get("/").await.status(), 200);
    eventually("it has stopped", async || task().last_status == Status::Stopped).await;
}
