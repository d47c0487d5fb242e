//! The way in for `fuzz/targets/redis_reply.rs`. It exists only under `cargo fuzz`.

use std::sync::LazyLock;

use redis::Value;

use super::{
    operation::{Check, Operation, StoredKey},
    replay::Replay,
};
use crate::{
    Limit, Limits,
    store::{
        Adjustment, Target,
        cost::Cost,
        query::{Change, Mode, Peak},
    },
};

static PLANS: LazyLock<Vec<Limits>> = LazyLock::new(|| {
    let plans = [
        "10/100s block 1s",
        "1/15s bucket 10",
        "10/min fixed",
        "10/min sliding",
        "1/year burst 1000000000000",
    ];
    plans
        .iter()
        .filter_map(|text| text.parse().ok())
        .map(|limit| [limit, Limit::concurrent(3)].into())
        .collect()
});

/// Replays some jobs on `bytes`, read both as a whole reply and as one key's stored value.
#[doc(hidden)]
pub fn fuzz_redis_reply(bytes: &[u8]) {
    let stored = Value::Array(vec![
        Value::Int(1_700_000_001_000_000),
        Value::BulkString(b"yyyy".into()),
        Value::Array(vec![Value::BulkString(bytes.into())]),
        Value::Array(vec![Value::Int(1); 2]),
    ]);
    for reply in redis::parse_redis_value(bytes).into_iter().chain([stored]) {
        for limits in PLANS.iter() {
            let Ok(mut replay) = Replay::new(reply.clone(), vec![0; 4]) else { return };
            let key = || StoredKey { key: 0.into(), name: String::new(), limits: limits.clone() };
            let decide = |mode| {
                Operation::Check(Check {
                    keys: [key()].into(),
                    cost: Cost::default(),
                    mode,
                    lease_id: None,
                })
            };
            let adjust = |change| Operation::Adjust {
                key: key(),
                adjustment: Adjustment {
                    target: Target { key: 0.into(), limits: None },
                    amount: 1_500_000,
                    unit: None,
                    change,
                    degraded: false,
                    applied_at: None,
                },
            };
            let undo = Change::Undo {
                charged_at: 1_700_000_000_000_000,
                peaks: limits
                    .prepared()
                    .iter()
                    .map(|limit| Peak { limit: limit.clone(), used: 9_000_000 })
                    .collect(),
            };
            for work in
                [adjust(undo), decide(Mode::AtMost), adjust(Change::Surcharge), decide(Mode::Take)]
            {
                drop(replay.next(&work));
            }
        }
    }
}
