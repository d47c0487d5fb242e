//! A decision on its way to its caller. Unclaimed, it gives back what it was granted.

use std::sync::Arc;

use tokio::time::Instant;

use super::{
    Redis,
    job::{Job, Question, Work},
    leases::{Held, Standing},
    link::Link,
};
use crate::store::{
    Adjustment, Decision, Permit, Target,
    query::{Change, Mode, Peak},
};

pub(super) struct Delivery {
    pub link: Arc<Link>,
    pub question: Question,
    pub decision: Option<Decision>,
    pub decided_at: u64,
    /// The caller's deadline.
    pub deadline: Instant,
}

impl Delivery {
    pub(super) fn is_allowed(&self) -> bool {
        self.decision.as_ref().is_some_and(Decision::is_allowed)
    }

    /// The figures of a pass as they will stand once it is given back, which dropping it starts.
    pub(super) fn give_back(self) -> Option<Decision> {
        let mut decision = self.decision.clone()?;
        let granted = decision.details.granted;
        for status in
            decision.details.statuses_mut().iter_mut().filter(|_| self.question.mode != Mode::Peek)
        {
            if let Some(limit) = status.limit.as_ref() {
                let capacity = limit.capacity;
                let charged = self.question.cost.share_of(limit, granted);
                status.remaining = status.remaining.saturating_add(charged).min(capacity);
                if status.remaining == capacity {
                    status.reset = 0;
                }
            }
        }
        Some(decision)
    }

    pub(super) fn claim(mut self, redis: &Redis) -> Option<Decision> {
        let mut decision = self.decision.take()?;
        if decision.is_allowed() {
            self.question.shift_lease(&[Standing::Absent, Standing::Possible], Standing::Held);
            let tenures =
                self.question.lease.take().map(|lease| lease.tenures).filter(|all| !all.is_empty());
            if let Some(tenures) = tenures {
                let held = Held { tenures, _redis: redis.clone() };
                decision.details.permit = Some(Permit::holding(held));
            }
        }
        Some(decision)
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let Some(decision) = self.decision.take().filter(Decision::is_allowed) else { return };
        // Past the deadline the failure policy has answered, and may have let the request through.
        let now = Instant::now();
        if now >= self.deadline || self.question.mode == Mode::Peek {
            return;
        }
        let cost = &self.question.cost;
        for subject in &self.question.subjects {
            for limit in subject.limits.prepared().iter().filter(|limit| !limit.is_slots()) {
                let amount = cost.share_of(limit, decision.details.granted);
                if amount == 0 || limit.algorithm.is_none() {
                    continue;
                }
                let peaks = vec![Peak { limit: limit.clone(), used: amount }];
                let adjustment = Adjustment {
                    target: Target { key: subject.key.clone(), limits: None },
                    amount,
                    unit: limit.unit().copied(),
                    change: Change::Undo { charged_at: self.decided_at, peaks },
                    degraded: false,
                    applied_at: None,
                };
                let undo = Work::Adjust { subject: subject.clone(), adjustment };
                self.link.push_own(Job::unattended(undo, now + self.link.settings.timeout));
            }
        }
    }
}
