//! Deployments as a user starts and steers them.
//!
//! The scheduler carries out those of a service that [`Aws::scale`] has given it. For any other service the caller
//! runs and stops the tasks, and says when the deployment is over.

use super::rollout::{Deployment, Stage, Strategy};
use super::{Aws, Status, arn};

impl Aws {
    /// How the service's later deployments go.
    pub fn set_strategy(&self, cluster: &str, name: &str, strategy: Strategy) {
        self.change_service(cluster, name, |service| service.rollouts.strategy = strategy);
    }

    /// Begins a deployment of `count` tasks, and returns its id. Later tasks of `definition` belong to it.
    pub fn start_deployment(&self, cluster: &str, name: &str, definition: &str, count: usize) -> String {
        assert!(self.shared.account.lock().definitions.contains_key(definition), "no such task definition");
        self.change_service(cluster, name, |service| {
            match &mut service.desired {
                Some(desired) => *desired = count,
                None => service.stated_count = Some(count),
            }
            let old = service.definition.replace(definition.to_owned());
            service.rollouts.begin(old.as_deref(), definition)
        })
    }

    /// Moves a blue/green deployment on. `weight` is the new revision's production traffic in percent, if ECS tells it.
    pub fn set_stage(&self, cluster: &str, name: &str, stage: Stage, weight: Option<f64>) {
        self.change_service(cluster, name, |service| {
            let deployment = service.rollouts.current().filter(|deployment| deployment.stage.is_some());
            let deployment = deployment.expect("no blue/green deployment is under way");
            deployment.stage = Some(stage);
            deployment.weight = weight;
        });
    }

    /// Takes the deployment back, as an alarm would.
    pub fn roll_back(&self, cluster: &str, name: &str) {
        self.change_service(cluster, name, |service| service.roll_back("ECS deployment alarms"));
    }

    /// Ends the deployment or its rollback.
    pub fn finish_deployment(&self, cluster: &str, name: &str) {
        self.change_service(cluster, name, |service| service.rollouts.finish());
    }

    /// The service's latest deployment.
    pub fn deployment(&self, cluster: &str, name: &str) -> Option<Deployment> {
        self.change_service(cluster, name, |service| service.rollouts.deployments.last().cloned())
    }

    /// Adds an ACTIVE task set, and returns its id. Later tasks of `definition` belong to it.
    pub fn add_task_set(&self, cluster: &str, name: &str, definition: &str) -> String {
        self.change_service(cluster, name, |service| service.rollouts.add_task_set(definition))
    }

    pub fn set_primary_task_set(&self, cluster: &str, name: &str, id: &str) {
        self.change_service(cluster, name, |service| {
            assert!(service.rollouts.task_sets.iter().any(|set| set.id == id), "no such task set");
            service.rollouts.task_sets.iter_mut().for_each(|set| set.is_primary = set.id == id);
        });
    }

    /// Gives the service a target group.
    pub fn add_load_balancer(&self, cluster: &str, name: &str) {
        self.change_service(cluster, name, |service| service.load_balanced = true);
    }

    /// Names a Cloud Map service as the one that ECS registers the service's tasks in. It registers none.
    pub fn set_registry(&self, cluster: &str, name: &str, namespace: &str, registry: &str) {
        let arn = arn("servicediscovery", &format!("service/{}", self.registry_id(namespace, registry)));
        self.change_service(cluster, name, |service| service.registry = Some(arn));
    }

    /// ECS wants the task stopped, but its containers still run.
    pub fn begin_stop(&self, id: &str) {
        self.update_task(id, |task| task.desired_status = Status::Stopped);
    }
}
