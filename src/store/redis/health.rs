//! Whether failure policies are answering, for whatever reason, with one log line for each change.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::StoreError;

/// How long calls must succeed before a Redis that is merely struggling counts as well again.
const QUIET: Duration = Duration::from_secs(3);

pub(super) struct Health {
    last_failure: Mutex<Option<Instant>>,
}

impl Default for Health {
    fn default() -> Self {
        report(0.0);
        Self { last_failure: Mutex::default() }
    }
}

impl Drop for Health {
    fn drop(&mut self) {
        report(if self.is_degraded() { -1.0 } else { 0.0 });
    }
}

/// The gauge counts degraded connections, so each one adds or takes its own share.
fn report(_change: f64) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("tower_quota_redis_degraded").increment(_change);
}

impl Health {
    pub(super) fn is_degraded(&self) -> bool {
        self.last_failure.lock().is_some()
    }

    pub(super) fn failed(&self, error: &StoreError) {
        if self.last_failure.lock().replace(Instant::now()).is_none() {
            report(1.0);
            tracing::warn!(%error, "Redis is failing; the failure policy answers until it is back");
        }
    }

    pub(super) fn recovered(&self) {
        if self.last_failure.lock().take().is_some() {
            report(-1.0);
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
