use std::{fmt, sync::Arc};

use parking_lot::Mutex;

use super::charges::Charges;
use crate::{
    limit::{Amount, Unit},
    middleware::reporting::Reporter,
    store::{Adjustment, Decision, Query, Reply, Store, StoreError},
};

/// A request's charge, for its handler to read and to correct.
///
/// [`RateLimitLayer::expose_quota`](crate::RateLimitLayer::expose_quota) puts it in the request's
/// extensions, and it is an axum extractor. Under nested layers it belongs to the innermost that
/// enforces a charge.
///
/// ```
/// use tower_quota::Quota;
///
/// async fn complete(quota: Quota, prompt: String) -> String {
///     let answer = prompt.to_uppercase();
///     if let Err(error) = quota.settle(answer.len()).await {
///         eprintln!("the true cost was not charged: {error}");
///     }
///     answer
/// }
/// ```
#[derive(Clone)]
pub struct Quota(Arc<Shared>);

type Adjust = Box<dyn Fn(&Adjustment) -> Reply<()> + Send + Sync>;

struct Shared {
    decision: Decision,
    /// `None` if nothing was charged.
    query: Option<Query>,
    /// For each key, in each unit that has been settled.
    charges: Mutex<Vec<Charges>>,
    adjust: Adjust,
    reporter: Arc<Reporter>,
}

/// An adjustment that the store has been asked for.
struct Sent {
    adjustment: Adjustment,
    reply: Reply<()>,
}

impl Quota {
    pub(in crate::middleware) fn new(
        store: &impl Store,
        query: Option<&Query>,
        decision: &Decision,
        reporter: Arc<Reporter>,
    ) -> Self {
        let store = store.clone();
        let mut decision = decision.clone();
        // Keeping this must not keep a slot.
        decision.details.permit = None;
        Self(Arc::new(Shared {
            query: query.filter(|_| decision.is_allowed()).cloned(),
            decision,
            charges: Mutex::default(),
            adjust: Box::new(move |adjustment| store.adjust(adjustment)),
            reporter,
        }))
    }

    /// The decision on this request; unlimited for one that was skipped.
    pub fn decision(&self) -> &Decision {
        &self.0.decision
    }

    /// Reports what the request really cost, and settles the difference on all its keys' limits
    /// that have no [unit](crate::Limit::unit).
    ///
    /// A higher cost is always charged, into debt if need be. A lower one is refunded, as far as
    /// time has not given the quota back already. Call it at any time, even after the response,
    /// and again with a newer total. The response's headers still show the first charge.
    ///
    /// The memory and Redis stores get the correction even if the reply is dropped, so a `Drop` can
    /// settle. A raise that Redis has not answered yet cannot be lowered again, so await it first.
    /// After an error, calling it again repeats a further charge but never a refund.
    pub fn settle(&self, true_cost: impl Amount) -> Reply<()> {
        match true_cost.millionths() {
            Some(cost) => self.confirm(self.send(None, cost)),
            None => Reply::ready(Err(StoreError::invalid_cost())),
        }
    }

    /// [`settle`](Self::settle), for the limits on `unit`. If there is none, the layer warns once.
    ///
    /// ```
    /// use tower_quota::Quota;
    ///
    /// /// Lives in a response's stream, so that it settles whether that ends or its client leaves.
    /// struct TokenCount {
    ///     quota: Quota,
    ///     tokens: u64,
    /// }
    ///
    /// impl Drop for TokenCount {
    ///     fn drop(&mut self) {
    ///         drop(self.quota.settle_of("tokens", self.tokens));
    ///     }
    /// }
    /// ```
    pub fn settle_of(&self, unit: impl AsRef<str>, true_cost: impl Amount) -> Reply<()> {
        match (Unit::new(unit.as_ref()), true_cost.millionths()) {
            (Ok(unit), Some(cost)) => {
                let mut limits = self.decision().limits().peekable();
                if limits.peek().is_some() && !limits.any(|limit| limit.unit() == Some(&unit)) {
                    self.0.reporter.unknown_units.report(&unit);
                }
                self.confirm(self.send(Some(unit), cost))
            }
            (Err(error), _) => Reply::ready(Err(StoreError::invalid_unit(&error))),
            (_, None) => Reply::ready(Err(StoreError::invalid_cost())),
        }
    }

    /// Gives back everything that the request has been charged, in every unit.
    pub(in crate::middleware) fn refund_all(&self) -> Reply<()> {
        let mut units: Vec<_> = self.0.charges.lock().iter().map(|charges| charges.unit).collect();
        units.push(None);
        if let Some(query) = &self.0.query {
            units.extend(query.cost.units().map(|unit| Some(*unit)));
        }
        // A unit that is named twice has nothing left to give back the second time.
        self.confirm(units.into_iter().flat_map(|unit| self.send(unit, 0)).collect())
    }

    /// Asks the store for what brings the total in `unit` to `cost`.
    fn send(&self, unit: Option<Unit>, cost: u64) -> Vec<Sent> {
        let Some(query) = &self.0.query else { return Vec::new() };
        let mut all = self.0.charges.lock();
        if !all.iter().any(|charges| charges.unit == unit) {
            let keys = 0..query.targets.len();
            all.extend(keys.filter_map(|index| Charges::new(query, index, unit, self.decision())));
        }
        let in_unit = all.iter_mut().filter(|charges| charges.unit == unit);
        let adjustments: Vec<_> = in_unit.flat_map(|charges| charges.settle(cost)).collect();
        drop(all);
        let send = |adjustment| Sent { reply: (self.0.adjust)(&adjustment), adjustment };
        adjustments.into_iter().map(send).collect()
    }

    /// Waits for all the answers, and returns the first error.
    fn confirm(&self, sent: Vec<Sent>) -> Reply<()> {
        let shared = self.0.clone();
        Reply::later(async move {
            let mut result = Ok(());
            for Sent { adjustment, reply } in sent {
                let answer = reply.await;
                if answer.is_err() {
                    for charges in shared.charges.lock().iter_mut() {
                        charges.forget(&adjustment);
                    }
                }
                result = result.and(answer);
            }
            result
        })
    }
}

#[cfg(feature = "axum")]
impl<S: Sync> axum::extract::FromRequestParts<S> for Quota {
    type Rejection = http::StatusCode;

    async fn from_request_parts(
        request: &mut http::request::Parts,
        _: &S,
    ) -> Result<Self, Self::Rejection> {
        request.extensions.get().cloned().ok_or_else(|| {
            tracing::error!("a handler takes `Quota`, but no `RateLimitLayer` before it has `.expose_quota(true)`");
            http::StatusCode::INTERNAL_SERVER_ERROR
        })
    }
}

impl fmt::Debug for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Quota").field("decision", self.decision()).finish_non_exhaustive()
    }
}
