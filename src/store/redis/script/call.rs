use std::sync::LazyLock;

use redis::{Cmd, Script, Value};

use super::{
    operation::{Answers, Operation, Setting},
    program,
    replay::Replay,
};
use crate::store::StoreError;

const SOURCE: &str = concat!(
    include_str!("lua/plain.lua"),
    include_str!("lua/numbers.lua"),
    include_str!("lua/algorithms.lua"),
    include_str!("lua/storage.lua"),
    include_str!("lua/batch.lua"),
);
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));
const CLOCK_SOURCE: &str = include_str!("lua/clock.lua");
static CLOCK: LazyLock<Script> = LazyLock::new(|| Script::new(CLOCK_SOURCE));

/// One script call.
pub(in crate::store::redis) struct Call {
    /// `EVALSHA hash …`
    pub command: Cmd,
    /// For a server that does not know the hash.
    pub source: &'static str,
    visits: Vec<usize>,
}

pub(in crate::store::redis) fn encode(operations: &[&Operation], setting: &Setting) -> Call {
    let mut command = redis::cmd("EVALSHA");
    command.arg(SCRIPT.get_hash());
    let visits = program::encode(operations, setting, &mut command);
    Call { command, source: SOURCE, visits }
}

pub(in crate::store::redis) fn clock_call(key: &str, our_time_ms: u64) -> Call {
    let mut command = redis::cmd("EVALSHA");
    command.arg(CLOCK.get_hash()).arg(1).arg(key).arg(our_time_ms);
    Call { command, source: CLOCK_SOURCE, visits: Vec::new() }
}

impl Call {
    pub(in crate::store::redis) fn answers(
        &self,
        reply: Value,
        operations: &[&Operation],
    ) -> Result<Answers, StoreError> {
        let mut replay = Replay::new(reply, self.visits.clone())?;
        let each = operations.iter().map(|operation| replay.next(operation)).collect();
        Ok(Answers { now: replay.now, each })
    }
}
