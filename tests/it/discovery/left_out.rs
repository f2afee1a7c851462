//! A task or an instance that cannot be reached is a problem that names it and the cause.

use berthgate::demo::aws::{Definition, Fault, Instance, Network};

use super::cloud::{CLOUD_MAP, CLUSTER, Cloud, ECS, NAMESPACE, PORT};
use crate::support::{Setup, own_ip};

#[tokio::test]
async fn a_task_on_an_ecs_anywhere_host_is_named_and_its_host_is_looked_up_once() {
    let cloud = Cloud::new().await;
    cloud.service("web");
    let definition = cloud.define(Definition::new("hosted", Network::Bridge, PORT));
    let on_ec2 = cloud.task_with("web", |task| task.definition.clone_from(&definition)).await;
    let outside = cloud.task_at("web", (own_ip(), PORT).into(), |task| {
        task.definition = definition;
        task.external = true;
    });
    let proxy = cloud.start(ECS).await;

    assert!(proxy.has_problem(&["ecs:prod/web", &outside, "ECS Anywhere host mi-"]).await);
    assert!(proxy.serves("web.test", &[&on_ec2]).await);
    cloud.rounds(CLUSTER, 3).await;
    assert_eq!((cloud.calls("ecs:DescribeContainerInstances"), cloud.calls("ec2:")), (1, 1));
}

#[tokio::test]
async fn a_host_that_aws_does_not_know_is_named_and_asked_for_ever_more_rarely_until_it_does() {
    for (call, words) in [("ec2:", "EC2 gives no address"), ("ecs:DescribeContainerInstances", "no EC2 instance")] {
        let cloud = Cloud::new().await;
        cloud.service("web");
        let definition = cloud.define(Definition::new("hosted", Network::Host, PORT));
        let task = cloud.task_with("web", |task| task.definition = definition).await;
        cloud.fail(call, Fault::EmptyLists);
        let proxy = cloud.start(ECS).await;

        assert!(proxy.has_problem(&["ecs:prod/web", &task.id, words]).await, "{call}");
        cloud.rounds(CLUSTER, 10).await;
        assert!(cloud.calls(call) < 10, "{call} was made {} times", cloud.calls(call));
        cloud.heal();
        proxy.wait_to_serve("web.test", &[&task]).await;
    }
}

#[tokio::test]
async fn a_task_definition_that_comes_back_empty_is_reported() {
    let cloud = Cloud::new().await;
    let task = cloud.tagged("web", &[("host-header", "web.test")]).await;
    cloud.fail("ecs:DescribeTaskDefinition", Fault::NoMembers);
    let proxy = cloud.attach(Setup::new(ECS)).spawn().await;

    proxy.wait_for_problem(&["ecs:DescribeTaskDefinition", "empty"]).await;
    cloud.heal();
    proxy.wait_to_serve("web.test", &[&task]).await;
}

#[tokio::test]
async fn an_instance_without_a_usable_address_is_named() {
    let cloud = Cloud::new().await;
    cloud.put_registry(NAMESPACE, "web", &[("host-header", "web.test")]);
    let bare = |id| Instance { attributes: Default::default(), ..Instance::new(id, own_ip().into(), None) };
    cloud.register(NAMESPACE, "web", bare("alias").with("AWS_INSTANCE_CNAME", "db.test"));
    cloud.register(NAMESPACE, "web", bare("typo").with("AWS_INSTANCE_IPV4", "127.0.1"));
    cloud.register(NAMESPACE, "web", bare("blank"));
    let proxy = cloud.start(CLOUD_MAP).await;

    for words in [["alias", "db.test"], ["typo", "`127.0.1`"], ["blank", "no IP address"]] {
        assert!(proxy.has_problem(&words).await, "{words:?} in {:#?}", proxy.problems().await);
    }
}
