//! Whether failure policies are answering, for whatever reason, with one log line for each change.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::StoreError;

/// How long calls must succeed before a Redis that is merely struggling counts as well again.
const QUIET: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Health {
    last_failure: Mutex<Option<Instant>>,
}

impl Health {
    pub(super) fn is_degraded(&self) -> bool {
        self.last_failure.lock().is_some()
    }

    pub(super) fn failed(&self, error: &StoreError) {
        if self.last_failure.lock().replace(Instant::now()).is_none() {
            tracing::warn!(%error, "Redis is failing; the failure policy answers until it is back");
        }
    }

    pub(super) fn recovered(&self) {
        if self.last_failure.lock().take().is_some() {
            tracing::info!("Redis is back");
        }
    }

    pub(super) fn recover_if_quiet(&self) {
        let last_failure = *self.last_failure.lock();
        if last_failure.is_some_and(|at| at.elapsed() >= QUIET) {
            self.recovered();
        }
    }
}
