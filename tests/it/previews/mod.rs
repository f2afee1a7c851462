//! Previews, with the real binary against the stand-in AWS and against moto.

mod counts;
mod curl;
mod emulated;
mod failures;
mod guards;
mod launches;
mod logs;
mod page;
mod purge;
mod relaunches;
pub mod rig;
mod visitors;
