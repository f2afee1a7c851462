//! A stand-in for ECS, Cloud Map and a few calls of EC2, CloudWatch and its logs, on one loopback port.
//!
//! It speaks the real wire protocols and refuses what AWS refuses, so a client that works here
//! pages, batches and signs as it must there. The demo and the tests steer it through [`Aws`].

mod arn;
mod cloud_map;
mod cloud_watch;
mod control;
mod deploy;
mod deployment_calls;
mod ec2;
mod ecs;
mod faults;
mod handle;
mod journal;
mod launch;
mod logs;
mod model;
mod placement;
mod rollout;
mod scheduler;
mod server;
mod shapes;
mod wire;

use std::net::Ipv4Addr;
use std::sync::Arc;

use tokio::net::TcpListener;

pub use arn::REGION;
use arn::{ACCOUNT, arn};
pub use faults::{Fault, Quota};
pub use handle::Aws;
use handle::Shared;
pub use journal::Call;
pub use model::{Behaviour, Container, Definition, Health, Instance, Metric, Network, Status, Stop, Task};
pub use rollout::{Deployment, DeploymentState, Stage, Strategy};

impl Aws {
    /// Starts an empty account on a free port.
    pub async fn start() -> std::io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let shared = Arc::<Shared>::default();
        let server = tokio::spawn(server::serve(listener, shared.clone()));
        Ok(Self { address, server, scheduler: tokio::spawn(scheduler::run(shared.clone())), shared })
    }

    /// The value for `AWS_ENDPOINT_URL`.
    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address)
    }
}
