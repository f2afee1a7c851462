//! The real binary and the real AWS SDK, against the stand-in AWS and against moto.

mod blue_green;
pub mod cloud;
mod cloud_map;
mod demo;
mod deploys;
mod drain_tag;
mod ecs;
mod emulated;
mod events;
mod fleet;
mod health_gate;
mod iam;
mod left_out;
mod losses;
pub mod moto;
mod outages;
pub mod records;
mod rollbacks;
mod scale;
mod stand_in;
mod stand_in_deployments;
mod startup;
mod state;
mod tags;
mod task_hosts;
mod view;
mod zones;
