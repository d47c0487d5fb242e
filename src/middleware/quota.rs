use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;

use crate::{
    limit::Amount,
    store::{
        Adjustment, Decision, Query, Reply, Store, StoreError, Target, limits::Rule, query::Change,
    },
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
    /// Empty if nothing was charged.
    accounts: Vec<Account>,
    adjust: Adjust,
}

/// What the request has been charged on one key.
struct Account {
    target: Target,
    rules: Vec<Arc<Rule>>,
    charges: Mutex<Vec<Charge>>,
}

struct Charge {
    amount: u64,
    /// The store's time. Zero until the store confirms the charge, so that nothing is credited.
    at: Arc<AtomicU64>,
    /// Each rule's usage before the charge, where that is known.
    backlogs: Vec<u64>,
}

impl Account {
    /// The adjustments that bring the total to `cost`. The newest charges are refunded first.
    fn adjustments(&self, cost: u64, degraded: bool) -> Vec<Adjustment> {
        let adjustment = |amount, change, applied_at| Adjustment {
            target: self.target.clone(),
            amount,
            change,
            degraded,
            applied_at,
        };
        let mut charges = self.charges.lock();
        let total: u64 = charges.iter().map(|charge| charge.amount).sum();
        if cost > total {
            let at = Arc::<AtomicU64>::default();
            charges.push(Charge { amount: cost - total, at: at.clone(), backlogs: Vec::new() });
            return vec![adjustment(cost - total, Change::Surcharge, Some(at))];
        }
        let (mut excess, mut refunds) = (total - cost, Vec::new());
        while excess > 0
            && let Some(charge) = charges.last_mut()
        {
            let peak = |index| charge.backlogs.get(index).copied().unwrap_or(0) + charge.amount;
            let peaks = self
                .rules
                .iter()
                .enumerate()
                .map(|(index, rule)| (rule.clone(), peak(index)))
                .collect();
            let amount = excess.min(charge.amount);
            refunds.push(adjustment(
                amount,
                Change::Undo { charged_at: charge.at.load(SeqCst), peaks },
                None,
            ));
            (excess, charge.amount) = (excess - amount, charge.amount - amount);
            charges.pop_if(|charge| charge.amount == 0);
        }
        refunds
    }
}

impl Quota {
    pub(super) fn new(store: &impl Store, query: Option<&Query>, decision: &Decision) -> Self {
        let targets = query.filter(|_| decision.is_allowed()).into_iter().flat_map(Query::targets);
        let mut figures = decision.details.iter().flat_map(|details| details.by_target());
        let accounts = targets.map(|target| {
            let (at, limits) = figures.next().unwrap_or_default();
            let backlogs = limits.iter().map(|(_, standing)| {
                (standing.capacity - standing.remaining).saturating_sub(decision.granted)
            });
            let charge = Charge {
                amount: decision.granted,
                at: Arc::new(at.into()),
                backlogs: backlogs.collect(),
            };
            let rules = limits.iter().map(|(rule, _)| rule.clone()).collect();
            Account { target: target.clone(), rules, charges: Mutex::new(vec![charge]) }
        });
        let store = store.clone();
        Self(Arc::new(Shared {
            // Without the permit, so that keeping this does not keep a slot.
            decision: Decision { permit: None, ..decision.clone() },
            accounts: accounts.collect(),
            adjust: Box::new(move |adjustment| store.adjust(adjustment)),
        }))
    }

    /// The decision on this request; unlimited for one that was skipped.
    pub fn decision(&self) -> &Decision {
        &self.0.decision
    }

    /// Reports what the request really cost, and settles the difference on all its keys.
    ///
    /// A higher cost is always charged, into debt if need be. A lower one is refunded, as far as
    /// time has not given the quota back already. Call it at any time, even after the response,
    /// and again with a newer total. The response's headers still show the first charge.
    ///
    /// After an error, calling it again repeats a further charge but never a refund.
    pub fn settle(&self, true_cost: impl Amount) -> Reply<()> {
        let Some(cost) = true_cost.millionths() else {
            return Reply::ready(Err(StoreError::invalid_cost()));
        };
        let (shared, mut replies) = (self.0.clone(), Vec::new());
        for (index, account) in shared.accounts.iter().enumerate() {
            for adjustment in account.adjustments(cost, shared.decision.is_degraded()) {
                replies.push((index, (shared.adjust)(&adjustment), adjustment.applied_at));
            }
        }
        Reply::later(async move {
            let mut result = Ok(());
            for (index, reply, surcharge) in replies {
                let answer = reply.await;
                if let (Err(_), Some(failed)) = (&answer, surcharge) {
                    shared.accounts[index]
                        .charges
                        .lock()
                        .retain(|charge| !Arc::ptr_eq(&charge.at, &failed));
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
