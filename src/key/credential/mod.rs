//! Keys from a value that the client presents: a header, a cookie or a query parameter.

mod authorization;
pub(super) mod bearer;
pub(super) mod cookie;
pub(super) mod header;
mod percent;
pub(super) mod query_param;
#[cfg(feature = "cookies")]
pub(super) mod visitor;
