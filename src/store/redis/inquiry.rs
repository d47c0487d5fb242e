//! One query on its way through Redis: as one check, or as one for each key where Redis is sharded.

use smallvec::SmallVec;
use tokio::time::Instant;

use super::{
    dispatch::{Claim, Job, Outcome, Pending, Receipt},
    handle::Redis,
    script::{Check, StoredKey},
};
use crate::store::{
    Decision, LimitStatus, Permit, Query, StoreError, StoreErrorKind, outcome::permit::Hold,
};

type Keys = SmallVec<[StoredKey; 1]>;

pub(super) struct Inquiry {
    parts: SmallVec<[Pending; 1]>,
    /// To ask again one by one, if the server turns out to need that.
    joint_keys: Option<Box<Keys>>,
    pub deadline: Instant,
}

pub(super) fn check_of(redis: &Redis, query: &Query, keys: Keys) -> Check {
    let mut limits = keys.iter().flat_map(|key| key.limits.prepared());
    let takes_slots = limits.any(|limit| limit.holds_slots());
    let lease_id = takes_slots
        .then(|| query.lease.clone().unwrap_or_else(|| redis.dispatcher().new_lease_id()));
    let waits = takes_slots && query.waits && !query.is_peek();
    Check {
        keys,
        cost: query.cost.clone(),
        mode: query.mode,
        lateness: query.lateness,
        lease_id,
        waiter: waits.then(|| redis.dispatcher().node_id()),
        credit_life: None,
    }
}

impl Inquiry {
    /// Hands `submit` the jobs for `check`, which is the whole of `query`.
    pub(super) fn start(
        redis: &Redis,
        query: &Query,
        check: Check,
        mut submit: impl FnMut(Job),
    ) -> Self {
        let dispatcher = redis.dispatcher();
        let deadline = dispatcher.deadline();
        let is_joint = check.keys.len() > 1;
        if is_joint && dispatcher.is_sharded() {
            return Self::apart(redis, query, check.keys, deadline, submit);
        }
        let joint_keys = is_joint.then(|| Box::new(check.keys.clone()));
        let (job, pending) = dispatcher.check_job(check, query.lease.is_some(), deadline);
        submit(job);
        Self { parts: [pending].into(), joint_keys, deadline }
    }

    fn apart(
        redis: &Redis,
        query: &Query,
        keys: Keys,
        deadline: Instant,
        mut submit: impl FnMut(Job),
    ) -> Self {
        let mut parts = SmallVec::new();
        for key in keys {
            let check = check_of(redis, query, [key].into());
            let (job, pending) =
                redis.dispatcher().check_job(check, query.lease.is_some(), deadline);
            submit(job);
            parts.push(pending);
        }
        Self { parts, joint_keys: None, deadline }
    }

    /// If one part refuses or fails, the others' receipts are dropped, which gives back what they took.
    pub(super) async fn decision(
        mut self,
        redis: &Redis,
        query: &Query,
    ) -> Result<Decision, StoreError> {
        let mut receipts = SmallVec::<[Receipt; 1]>::new();
        while !self.parts.is_empty() {
            match (self.parts.remove(0).outcome(self.deadline).await?, self.joint_keys.take()) {
                (Outcome::Decided(receipt), _) => receipts.push(receipt),
                (Outcome::KeysApart, Some(keys)) => {
                    let submit = |job| redis.dispatcher().submit([job]);
                    self = Self::apart(redis, query, *keys, self.deadline, submit);
                }
                _ => return Err(no_decision()),
            }
        }
        join(receipts, redis).ok_or_else(no_decision)
    }
}

/// One decision from those on each key.
fn join(receipts: SmallVec<[Receipt; 1]>, redis: &Redis) -> Option<Decision> {
    let all_allowed = receipts.iter().all(Receipt::is_allowed);
    let mut claims = Vec::new();
    let mut parts = receipts.into_iter().map(|receipt| {
        if receipt.is_allowed() && !all_allowed {
            return receipt.decline();
        }
        let (decision, its_claims) = receipt.accept()?;
        claims.extend(its_claims);
        Some(decision)
    });
    let mut joint = parts.next()??;
    for (part, target) in parts.zip(1..) {
        let part = part?;
        joint.details.allowed &= part.is_allowed();
        joint.details.granted = joint.details.granted.min(part.details.granted);
        for status in part.statuses() {
            joint.details.add(LimitStatus { target, ..status.clone() });
        }
    }
    if !claims.is_empty() {
        joint.details.permit = Some(Permit::holding(HeldLeases { claims, _redis: redis.clone() }));
    }
    Some(joint)
}

/// What a permit holds.
struct HeldLeases {
    claims: Vec<Claim>,
    /// Dropped last, so that the connection outlives the releases.
    _redis: Redis,
}

impl Hold for HeldLeases {
    fn detach(&self) {
        self.claims.iter().for_each(Claim::detach);
    }
}

fn no_decision() -> StoreError {
    StoreError::new(StoreErrorKind::Unavailable, "Redis gave no decision")
}
