//! Corrects a request's charge after it was admitted.

mod charges;
pub(super) mod quota;
