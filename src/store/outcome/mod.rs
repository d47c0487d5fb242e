//! What a store answers.

pub(crate) mod decision;
pub(super) mod details;
pub(super) mod error;
pub(super) mod permit;
pub(crate) mod reply;
pub(crate) mod status;
