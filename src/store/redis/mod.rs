//! The store for a fleet.
//!
//! Callers put jobs in a queue. One background task sends whatever is waiting as one script call,
//! and replays the script's work to give each caller its answer.

mod batch;
mod builder;
#[cfg(feature = "redis-cluster")]
mod cluster;
mod connection;
mod delivery;
mod dispatcher;
mod endpoint;
mod failure;
mod format;
#[cfg(fuzzing)]
pub(super) mod fuzzing;
mod handle;
mod health;
mod job;
mod leases;
mod link;
mod plain;
mod program;
mod refusals;
mod release;
mod replay;
mod round_trip;
mod solo;
mod store;
mod time;

pub use batch::{Batch, BatchOutcome};
pub use builder::RedisBuilder;
pub use failure::OnFailure;
pub use handle::Redis;
pub use release::Release;
pub use store::RedisStore;
