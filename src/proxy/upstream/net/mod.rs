//! Sockets, and how many each host has. Nothing here knows of HTTP.

mod addresses;
mod counts;
mod origin;
mod socket;
mod tasks;

pub(super) use addresses::connect_to_any;
pub(super) use counts::{Counted, Counts};
pub(super) use origin::{LINGER, Origin, Slot, close_gently};
pub(crate) use socket::{Io, Socket, linger};
pub(crate) use tasks::Tasks;
