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
type Parts = SmallVec<[Pending; 1]>;
type Receipts = SmallVec<[Receipt; 1]>;

pub(super) struct Inquiry {
    parts: Parts,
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
        self,
        redis: &Redis,
        query: &Query,
    ) -> Result<Decision, StoreError> {
        let mut answer = gather(self.parts, self.deadline).await?;
        if let (Gathered::KeysApart, Some(keys)) = (&answer, self.joint_keys) {
            let submit = |job| redis.dispatcher().submit([job]);
            let parts = Self::apart(redis, query, *keys, self.deadline, submit).parts;
            answer = gather(parts, self.deadline).await?;
        }
        match answer {
            Gathered::Receipts(receipts) => join(receipts, redis).ok_or_else(no_decision),
            Gathered::KeysApart => Err(no_decision()),
        }
    }
}

/// What the parts of an inquiry came to.
#[expect(clippy::large_enum_variant, reason = "a box would cost every check an allocation")]
enum Gathered {
    Receipts(Receipts),
    /// The server cannot take the keys in one check.
    KeysApart,
}

async fn gather(parts: Parts, deadline: Instant) -> Result<Gathered, StoreError> {
    let mut receipts = Receipts::new();
    for part in parts {
        match part.outcome(deadline).await? {
            Outcome::Decided(receipt) => receipts.push(receipt),
            Outcome::KeysApart => return Ok(Gathered::KeysApart),
            Outcome::Done { .. } => return Err(no_decision()),
        }
    }
    Ok(Gathered::Receipts(receipts))
}

/// One decision from those on each key. Unless all of them pass, the passes are given back.
fn join(receipts: Receipts, redis: &Redis) -> Option<Decision> {
    let all_allowed = receipts.iter().all(Receipt::is_allowed);
    let mut joint = None;
    let mut claims = Vec::new();
    for (target, receipt) in receipts.into_iter().enumerate() {
        let part = if receipt.is_allowed() && !all_allowed {
            receipt.decline()?
        } else {
            let accepted = receipt.accept()?;
            claims.extend(accepted.claims);
            accepted.decision
        };
        match &mut joint {
            None => joint = Some(part),
            Some(joint) => merge(joint, &part, target),
        }
    }

    let mut joint = joint?;
    if !claims.is_empty() {
        joint.details.permit = Some(Permit::holding(HeldLeases { claims, _redis: redis.clone() }));
    }
    Some(joint)
}

/// Adds the decision on the query's `target`-th key to that on the keys before it.
fn merge(joint: &mut Decision, part: &Decision, target: usize) {
    joint.details.allowed &= part.is_allowed();
    joint.details.granted = joint.details.granted.min(part.details.granted);
    for status in part.statuses() {
        joint.details.add(LimitStatus { target, ..status.clone() });
    }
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
