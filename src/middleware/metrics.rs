//! What a layer reports through the `metrics` facade. No label ever comes from a request.

use std::{sync::Arc, time::Instant};

use metrics::{Gauge, counter, gauge, histogram};

use super::reporting::Fault;
use crate::store::{Decision, Permit, Reply};

/// Holds the layer's name.
#[derive(Clone)]
pub(super) struct Metrics(pub Arc<str>);

impl Metrics {
    pub(super) fn time(&self, ask: impl FnOnce() -> Reply<Decision>) -> Reply<Decision> {
        let (latency, start) =
            (histogram!("tower_quota_decision_seconds", "layer" => self.0.clone()), Instant::now());
        match ask().now() {
            Ok(answer) => {
                latency.record(start.elapsed());
                Reply::ready(answer)
            }
            Err(reply) => Reply::later(async move {
                let answer = reply.await;
                latency.record(start.elapsed());
                answer
            }),
        }
    }

    /// Counts a pass once for each limit, and a refusal once for each that was violated.
    pub(super) fn count(&self, mut decision: Decision, shadow: bool) -> Decision {
        let (allowed, degraded) =
            (decision.is_allowed(), if decision.is_degraded() { "true" } else { "false" });
        let outcome = if allowed {
            "allowed"
        } else if shadow {
            "shadow_refused"
        } else {
            "refused"
        };
        let mut limits =
            (decision.standings().filter(|(_, standing)| allowed || standing.retry > 0))
                .map(|(rule, _)| rule.label.clone())
                .peekable();
        let none = limits.peek().is_none().then(|| Arc::from(""));
        for limit in limits.chain(none) {
            counter!("tower_quota_decisions_total", "layer" => self.0.clone(), "limit" => limit, "outcome" => outcome, "degraded" => degraded).increment(1);
        }
        decision.permit = decision.permit.take().map(|permit| {
            let in_use = gauge!("tower_quota_slots_in_use", "layer" => self.0.clone());
            in_use.increment(1);
            Permit::new((permit, InUse(in_use)))
        });
        decision
    }

    pub(super) fn count_fault(&self, fault: &Fault) {
        let kind = match fault {
            Fault::Key(_) => "key",
            Fault::Cost => "cost",
            Fault::Store(_) => "store",
        };
        counter!("tower_quota_errors_total", "layer" => self.0.clone(), "kind" => kind)
            .increment(1);
    }
}

struct InUse(Gauge);

impl Drop for InUse {
    fn drop(&mut self) {
        self.0.decrement(1);
    }
}
