//! Takes a request that has its slot to the origin, and its answer back.
//!
//! [`forward`] does that for a plain request and [`connect`] for a tunnel. Below them, imports run
//! [`tunnel`] and [`http`] → [`trip`] → [`net`].

mod connect;
mod dial;
mod download;
mod forward;
mod http;
pub(super) mod net;
pub(super) mod trip;
pub(super) mod tunnel;
mod upstreams;

pub(super) use connect::connect;
pub(super) use download::Download;
pub(super) use forward::forward;
pub(super) use http::MAX_HEAD_BYTES;
pub(super) use upstreams::{Grant, Upstreams};
