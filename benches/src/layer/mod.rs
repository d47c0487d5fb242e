//! The layer against tower_governor.

pub mod added_time;
pub mod axum;
mod limiters;
pub mod metrics;
mod requests;
pub mod rules;
