//! A decision on its way to its caller. Unclaimed, it gives back what it was granted.

use std::sync::Arc;

use tokio::time::Instant;

use super::{
    Redis,
    job::{Job, Question, Work},
    leases::{Held, Standing},
    link::Link,
};
use crate::store::{Decision, Permit, query::Change};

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

    pub(super) fn claim(mut self, redis: &Redis) -> Option<Decision> {
        let mut decision = self.decision.take()?;
        if decision.is_allowed() {
            self.question.shift_lease(&[Standing::Absent, Standing::Possible], Standing::Held);
            let tenures =
                self.question.lease.take().map(|lease| lease.tenures).filter(|all| !all.is_empty());
            decision.permit =
                tenures.map(|tenures| Permit::holding(Held { tenures, _redis: redis.clone() }));
        }
        Some(decision)
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        let Some(decision) = self.decision.take().filter(Decision::is_allowed) else { return };
        // Past the deadline the failure policy has answered, and may have let the request through.
        let now = Instant::now();
        if decision.granted > 0 && now < self.deadline {
            for subject in self.question.subjects.drain(..) {
                let peaks = subject
                    .limits
                    .rules()
                    .iter()
                    .map(|rule| (rule.clone(), decision.granted))
                    .collect();
                let change = Change::Undo { charged_at: self.decided_at, peaks };
                let undo = Work::Adjust { subject, amount: decision.granted, change };
                self.link.push_own(Job::unattended(undo, now + self.link.settings.timeout));
            }
        }
    }
}
