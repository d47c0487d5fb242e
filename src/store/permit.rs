use std::{fmt, sync::Arc};

/// Holds a concurrency slot until its last clone is dropped.
///
/// The layer also puts it in the request's extensions, so that a handler can keep the slot for a
/// WebSocket or a tunnel that outlives the response.
#[derive(Clone)]
#[must_use = "dropping a permit frees its slot"]
pub struct Permit(pub(super) Arc<dyn Hold>);

/// Frees its slots on drop.
pub(super) trait Hold: Send + Sync {}

struct Guard<T>(T);

impl<T: Send + Sync> Hold for Guard<T> {}

impl Permit {
    /// For a custom [`Store`](crate::Store): drops `guard` when the last clone is dropped.
    pub fn new(guard: impl Send + Sync + 'static) -> Self {
        Self(Arc::new(Guard(guard)))
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
