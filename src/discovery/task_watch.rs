//! How a controller has discovery follow tasks that belong to no service.

use aws_sdk_ecs::types as sdk;

use super::inventory::Membership;

/// Asks for the tasks of one cluster that a controller knows by their tags.
#[derive(Clone)]
pub struct TaskWatch {
    /// As the configuration writes it.
    pub cluster: String,
    /// Reads ECS's description of a task, tags included. A task that has a membership enters the inventory with it.
    pub membership: fn(&sdk::Task) -> Option<Membership>,
}
