//! Whether failure policies are answering, for whatever reason, with one log line for each change.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::store::{
    StoreError,
    redis::transport::{Address, Cause},
};

/// How long calls must succeed before a Redis that is merely struggling counts as well again.
const QUIET: Duration = Duration::from_secs(3);
/// A server could send a new error code each time.
const MAX_CAUSES: usize = 8;

pub(super) struct Health(Mutex<Option<Incident>>);

struct Incident {
    last_failure: Instant,
    /// The servers that are down, with the causes logged for each. Only a Cluster's have addresses.
    down: HashMap<Option<Address>, Vec<Cause>>,
}

impl Health {
    pub(super) fn new() -> Self {
        report(0.0);
        Self(Mutex::new(None))
    }

    pub(super) fn is_degraded(&self) -> bool {
        self.0.lock().is_some()
    }

    pub(super) fn call_failed(&self, error: &StoreError) {
        let mut incident = self.0.lock();
        let is_news = incident.is_none();
        note_failure(&mut incident);
        drop(incident);
        if is_news {
            tracing::warn!(%error, "Redis is failing; the failure policy answers until it is back");
        }
    }

    pub(super) fn node_failed(&self, node: Option<&Address>, cause: &Cause, error: &StoreError) {
        let mut incident = self.0.lock();
        let was_degraded = incident.is_some();
        let logged = note_failure(&mut incident).down.entry(node.cloned()).or_default();
        if logged.contains(cause) || logged.len() >= MAX_CAUSES {
            return;
        }
        let is_first = logged.is_empty();
        logged.push(cause.clone());
        drop(incident);
        match node {
            Some(node) => tracing::warn!(
                %node, %error, "a Redis Cluster node is failing; the failure policy answers for its keys"
            ),
            None if !was_degraded => {
                tracing::warn!(%error, "Redis is failing; the failure policy answers until it is back");
            }
            // A caller's deadline has just said as much.
            None if is_first && *cause == Cause::Network => {}
            None => tracing::warn!(%error, "Redis is still failing, now for another cause"),
        }
    }

    /// The node works again, or no longer has any keys.
    pub(super) fn node_recovered(&self, node: Option<&Address>) {
        let mut incident = self.0.lock();
        if incident.as_mut().and_then(|incident| incident.down.remove(&node.cloned())).is_none() {
            return;
        }
        let is_over = incident.take_if(|incident| incident.down.is_empty()).is_some();
        drop(incident);
        let node = node.map(tracing::field::display);
        if is_over {
            report(-1.0);
            tracing::info!(node, "Redis is back");
        } else {
            tracing::info!(node, "a Redis Cluster node is back or replaced");
        }
    }

    pub(super) fn recover_if_quiet(&self) {
        let is_quiet = |incident: &mut Incident| {
            incident.down.is_empty() && incident.last_failure.elapsed() >= QUIET
        };
        let ended = self.0.lock().take_if(is_quiet);
        if ended.is_some() {
            report(-1.0);
            tracing::info!("Redis is back");
        }
    }
}

fn note_failure(incident: &mut Option<Incident>) -> &mut Incident {
    let now = Instant::now();
    let incident = incident.get_or_insert_with(|| {
        report(1.0);
        Incident { last_failure: now, down: HashMap::new() }
    });
    incident.last_failure = now;
    incident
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
