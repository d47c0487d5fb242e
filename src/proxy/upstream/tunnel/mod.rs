//! Relays bytes between a client and an origin, after a CONNECT or an upgrade.

mod conversation;
mod open;
mod relay;
mod run;

pub(crate) use open::{Tunnel, Tunnels};
pub(super) use run::run;
