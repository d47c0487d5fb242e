//! The memory store against governor, and against the released crate.

pub mod algorithms;
pub mod checks;
pub mod flood;
pub mod heap;
mod limiters;
pub mod pauses;
pub mod scale;
mod speed;
pub mod strings;
