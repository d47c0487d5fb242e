//! One piece of work for Redis.

use std::sync::Arc;

use smallvec::SmallVec;
use tokio::{sync::oneshot, time::Instant};

use super::{
    connection::Trouble,
    delivery::Delivery,
    format,
    leases::{Standing, Tenure},
};
use crate::{
    key::Key,
    store::{
        Adjustment, Decision, Limits, StoreError,
        cost::Cost,
        ledger::{self, Account, Accounts, Cells, States},
        query::{Change, Mode},
    },
};

pub(super) type Outcome = Result<Answer, StoreError>;

pub(super) struct Job {
    pub work: Work,
    pub deadline: Instant,
    /// `None` for work that nobody waits for.
    pub reply: Option<oneshot::Sender<Outcome>>,
    /// Whether it has been sent before, on a connection that was lost.
    pub resent: bool,
    /// Whether it must share a script call with the next job.
    pub joins_next: bool,
}

pub(super) enum Work {
    Decide(Question),
    Adjust {
        subject: Subject,
        adjustment: Adjustment,
    },
    Forget {
        key: Key,
        name: String,
    },
    Release(Slot),
    Renew(Slot),
    /// Tries a write on this key.
    Probe(String),
}

pub(super) struct Question {
    pub subjects: SmallVec<[Subject; 1]>,
    pub cost: Cost,
    pub mode: Mode,
    /// `None` if no limit has slots.
    pub lease: Option<Lease>,
    /// From `Refusals`, taken before the question was queued.
    pub ticket: u64,
}

#[derive(Clone)]
pub(super) struct Subject {
    pub key: Key,
    /// The Redis key of its state.
    pub name: String,
    pub limits: Limits,
}

pub(super) struct Lease {
    pub id: Arc<str>,
    /// Whether the caller chose the id, so that someone else may hold it already.
    pub chosen: bool,
    /// One for each slot that a pass takes.
    pub tenures: Vec<Tenure>,
}

/// One lease in one sorted set.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Slot {
    pub key: Key,
    pub set: String,
    pub id: Arc<str>,
}

#[expect(clippy::large_enum_variant, reason = "the large variant is the common one")]
pub(super) enum Answer {
    Decided(Delivery),
    Done {
        /// For a release, whether the lease was held.
        was_held: bool,
    },
}

impl Job {
    pub(super) fn unattended(work: Work, deadline: Instant) -> Self {
        Self { work, deadline, reply: None, resent: false, joins_next: false }
    }

    pub(super) fn fail(self, error: StoreError) {
        if let Some(reply) = self.reply {
            drop(reply.send(Err(error)));
        }
    }

    /// Whether it is safe to send after a call that met `trouble`. No refund may land twice.
    pub(super) fn may_go_again(&self, trouble: Trouble) -> bool {
        trouble == Trouble::Demoted || (trouble == Trouble::Dropped && !self.work.frees_quota())
    }

    /// Whether sending it would be for nobody. A correction counts even if its caller has left.
    pub(super) fn is_abandoned(&self, now: Instant) -> bool {
        match (&self.work, &self.reply) {
            (Work::Decide(_), Some(reply)) => reply.is_closed(),
            _ => now >= self.deadline,
        }
    }
}

impl Work {
    /// A Redis key that it touches. In Cluster, all of them share a slot.
    pub(super) fn key_name(&self) -> &str {
        match self {
            Self::Decide(question) => question.subjects.first().map_or("", |subject| &subject.name),
            Self::Adjust { subject, .. } => &subject.name,
            Self::Forget { name, .. } | Self::Probe(name) => name,
            Self::Release(slot) | Self::Renew(slot) => &slot.set,
        }
    }

    /// Whether doing it twice could admit too much.
    fn frees_quota(&self) -> bool {
        matches!(self, Self::Adjust { adjustment, .. } if !matches!(adjustment.change, Change::Surcharge))
    }
}

/// Each subject of a question with its cells.
struct Stored<'a> {
    subjects: &'a [Subject],
    cells: &'a mut [Cells],
}

impl Accounts for Stored<'_> {
    fn count(&self) -> usize {
        self.subjects.len()
    }

    fn account(&mut self, index: usize) -> Option<Account<'_>> {
        let limits = self.subjects.get(index)?.limits.prepared();
        Some(Account { limits, states: States::Cells(self.cells.get_mut(index)?) })
    }
}

impl Question {
    /// Runs the ledger on each subject's `cells`.
    pub(super) fn decide(&self, cells: &mut [Cells], now: u64) -> Decision {
        let mut decision = Decision::unlimited();
        let mut accounts = Stored { subjects: &self.subjects, cells };
        ledger::decide(&mut accounts, &self.cost, self.mode, now, &mut decision);
        decision
    }

    pub(super) fn has_chosen_lease(&self) -> bool {
        self.lease.as_ref().is_some_and(|lease| lease.chosen)
    }

    pub(super) fn shift_lease(&self, from: &[Standing], to: Standing) {
        self.lease
            .iter()
            .flat_map(|lease| &lease.tenures)
            .for_each(|tenure| tenure.shift(from, to));
    }
}

impl Subject {
    pub(super) fn slots(&self, id: &Arc<str>) -> impl Iterator<Item = Slot> {
        let limits = self.limits.prepared().iter().filter(|limit| limit.holds_slots());
        limits.map(|limit| Slot {
            key: self.key.clone(),
            set: format::lease_set(&self.name, limit),
            id: id.clone(),
        })
    }
}
