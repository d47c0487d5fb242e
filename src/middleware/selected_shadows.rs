//! Tries the keys that a selector only watches. Each has a decision of its own, which the request
//! never waits for.

use std::sync::Arc;

use http::request::Parts;
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::{
    admission::Admission,
    options::{MissingKey, Options},
    quota::Quota,
    reporting::{Fault, Reporter},
    selector::{Selected, Selection},
};
use crate::{
    key::Key,
    store::{Decision, Limits, Permit, Query, Reply, Store, StoreError, Target, query::Mode},
};

/// What one request has taken in the shadows. An answer from Redis may come after its response.
#[derive(Default)]
struct Taken {
    permits: Vec<Permit>,
    charges: Vec<Quota>,
    is_refunded: bool,
}

/// Runs only for an admitted request, since a refusal would charge these keys nothing either.
pub(super) fn try_all<S: Store>(
    selection: Selection,
    options: &Options,
    store: &S,
    request: &Parts,
    mut admission: Admission,
) -> Admission {
    if selection.is_empty() || options.skip.as_ref().is_some_and(|skip| skip(request)) {
        return admission;
    }
    let taken = Arc::new(Mutex::new(Taken::default()));
    let mut takes_slots = false;
    for Selected { scope, client, limits } in selection {
        takes_slots |= limits.prepared().iter().any(|limit| limit.is_slots());
        let trial = Trial {
            store: store.clone(),
            limits,
            taken: taken.clone(),
            may_refund: admission.refund.is_some(),
            reporter: options.reporter.clone(),
            #[cfg(feature = "metrics")]
            metrics: options.metrics.clone(),
        };
        let mut query = Query::new(Mode::Take);
        match (client, options.set_costs(&mut query, request)) {
            (Err(error), _) if error.is_missing() && options.missing_key == MissingKey::Allow => {}
            (Err(error), _) => trial.fail(Fault::Key(error)),
            (_, Err(fault)) => trial.fail(fault),
            (Ok(client), Ok(())) => {
                let key = (scope, &client).into();
                query.targets.push(Target { key, limits: Some(trial.limits.clone()) });
                trial.start(client, query);
            }
        }
    }
    if takes_slots {
        let permit = &mut admission.decision.details.permit;
        *permit = Some(Permit::new((permit.take(), taken.clone())));
    }
    if let Some(refund) = &mut admission.refund {
        let earned = refund.earned.clone();
        refund.earned = Arc::new(move |response| {
            let is_earned = earned(response);
            if is_earned {
                let mut taken = taken.lock();
                taken.is_refunded = true;
                taken.refund_if_due();
            }
            is_earned
        });
    }
    admission
}

impl Taken {
    fn refund_if_due(&mut self) {
        if self.is_refunded {
            // A store gets the correction even if the reply is dropped.
            self.charges.drain(..).for_each(|charge| drop(charge.refund_all()));
        }
    }
}

/// The decision on one key.
struct Trial<S> {
    store: S,
    limits: Limits,
    taken: Arc<Mutex<Taken>>,
    may_refund: bool,
    reporter: Arc<Reporter>,
    #[cfg(feature = "metrics")]
    metrics: Option<super::metrics::Metrics>,
}

impl<S: Store> Trial<S> {
    fn start(self, client: Key, query: Query) {
        match self.ask(&query).now() {
            Ok(answer) => self.finish(&client, &query, answer),
            Err(reply) => {
                if let Ok(runtime) = Handle::try_current() {
                    runtime.spawn(async move { self.finish(&client, &query, reply.await) });
                }
            }
        }
    }

    fn ask(&self, query: &Query) -> Reply<Decision> {
        #[cfg(feature = "metrics")]
        if let Some(metrics) = &self.metrics {
            return metrics.observe(|| self.store.decide(query), true);
        }
        self.store.decide(query)
    }

    fn finish(&self, client: &Key, query: &Query, answer: Result<Decision, StoreError>) {
        let decision = match answer {
            Ok(decision) => decision,
            Err(error) => return self.fail(Fault::Store(error)),
        };
        self.reporter.store_answered();
        if !decision.is_allowed() {
            let violated: Vec<_> = decision.violated().collect();
            let retry_after = decision.retry_after();
            return tracing::info!(key = %client, ?violated, ?retry_after, "request would be refused");
        }
        let mut taken = self.taken.lock();
        if self.may_refund {
            let charge = Quota::new(&self.store, Some(query), &decision, self.reporter.clone());
            taken.charges.push(charge);
            taken.refund_if_due();
        }
        taken.permits.extend(decision.into_permit());
    }

    fn fail(&self, fault: Fault) {
        #[cfg(feature = "metrics")]
        if let Some(metrics) = &self.metrics {
            metrics.count_fault(&fault);
        }
        if let Fault::Key(error) = &fault {
            let limit = self.limits.iter().find_map(|limit| limit.name());
            tracing::info!(limit, %error, "request would be refused");
        }
        // For its logs. The answer that it works out is not sent.
        let _ = self.reporter.fault(fault, None);
    }
}
