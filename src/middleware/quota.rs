use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use crate::{
    limit::Amount,
    store::{Adjustment, Decision, Query, Reply, Store, StoreError, Target, query::Change},
};

/// A request's charge, for its handler to read and to correct.
///
/// [`RateLimitLayer::expose_quota`](crate::RateLimitLayer::expose_quota) puts it in the request's
/// extensions, and it is an axum extractor. Under nested layers it is the innermost's.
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
pub struct Quota(Arc<Charge>);

type Adjust = Box<dyn Fn(&Adjustment) -> Reply<()> + Send + Sync>;

struct Charge {
    decision: Decision,
    /// Empty if nothing was charged.
    targets: Vec<Target>,
    settled: AtomicU64,
    adjust: Adjust,
}

impl Quota {
    pub(super) fn new(store: &impl Store, query: Option<&Query>, decision: &Decision) -> Self {
        let store = store.clone();
        Self(Arc::new(Charge {
            // Without the permit, so that keeping this does not keep a slot.
            decision: Decision { permit: None, ..decision.clone() },
            targets: query
                .iter()
                .filter(|_| decision.is_allowed())
                .flat_map(|query| query.targets())
                .cloned()
                .collect(),
            settled: AtomicU64::new(decision.granted),
            adjust: Box::new(move |adjustment| store.adjust(adjustment)),
        }))
    }

    /// The decision on this request; unlimited for one that was skipped.
    pub fn decision(&self) -> &Decision {
        &self.0.decision
    }

    /// Reports what the request really cost, and settles the difference on all its keys.
    ///
    /// A higher cost is always charged, into debt if need be. A lower one is refunded unless the
    /// charge's window has ended. Call it at any time, even after the response, and again with a
    /// newer total. The response's headers still show the first charge.
    pub fn settle(&self, true_cost: impl Amount) -> Reply<()> {
        let Some(cost) = true_cost.millionths() else {
            return Reply::ready(Err(StoreError::invalid_cost()));
        };
        let Charge { decision, targets, settled, adjust } = &*self.0;
        let before = settled.swap(cost, SeqCst);
        let times = decision.details.as_ref().map_or(&[][..], |details| &details.times);
        let replies: Vec<_> = (targets.iter().enumerate().filter(|_| cost != before))
            .map(|(index, target)| {
                let undo = Change::Undo { charged_at: times.get(index).copied().unwrap_or(0) };
                let change = if cost > before { Change::Surcharge } else { undo };
                adjust(&Adjustment {
                    target: target.clone(),
                    amount: cost.abs_diff(before),
                    change,
                    degraded: decision.degraded,
                })
            })
            .collect();
        Reply::later(async {
            let mut result = Ok(());
            for reply in replies {
                result = result.and(reply.await);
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
