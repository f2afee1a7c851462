//! The real binary and the real AWS SDK, against the stand-in AWS and against moto.

pub mod cloud;
mod cloud_map;
mod demo;
mod deploys;
mod ecs;
mod emulated;
mod events;
mod iam;
mod left_out;
mod losses;
pub mod moto;
mod outages;
pub mod records;
mod scale;
mod stand_in;
mod startup;
mod state;
mod tags;
mod task_hosts;
mod view;
mod zones;
