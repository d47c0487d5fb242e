//! Keys from the client's address.

pub(super) mod forwarded;
pub(crate) mod ip;
