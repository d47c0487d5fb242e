//! Proves with real checks that a server can be used, and finds out whether it is sharded.
//!
//! A sharded server answers `CROSSSLOT` to a script whose keys have different hash tags. A proxy
//! says nothing, and runs the script wherever the first key lives; the other keys are then missing
//! when each is read alone.

use redis::{ErrorKind, RedisError, RedisResult};

use crate::{
    Limit,
    limit::amount::ONE,
    store::{
        Decision, Limits,
        cost::Cost,
        query::Mode,
        redis::{
            script::{self, Answer, Check, Operation, Setting, StoredKey},
            transport::{Connection, Script},
        },
    },
};

/// With two equal shards, all land on one with a chance of 2^-31.
pub(super) const TAGS: usize = 32;
/// A rate with no whole interval, which a server with other arithmetic gets wrong.
const PER_MINUTE: u64 = 7;
const COST: u64 = 6;

pub(super) struct Probe<'a> {
    connection: &'a mut Connection,
    setting: Setting,
    limits: Limits,
}

impl<'a> Probe<'a> {
    pub(super) fn new(connection: &'a mut Connection, setting: Setting) -> Self {
        Self { connection, setting, limits: Limit::per_minute(PER_MINUTE).into() }
    }

    /// Whether one call can check all of these unused keys.
    pub(super) async fn works_together(&mut self, names: &[String]) -> RedisResult<bool> {
        let checks = names.iter().map(|name| self.check(name, Mode::Take)).collect();
        match self.run(vec![checks]).await.pop().transpose() {
            Ok(decisions) => verify_charged(&decisions.unwrap_or_default())?,
            Err(error) if error.code() == Some("CROSSSLOT") => return Ok(false),
            Err(error) => return Err(error),
        }
        if self.read_and_delete(names).await.into_iter().all(|result| result.is_ok()) {
            return Ok(true);
        }
        // The strays are wherever the first key lives. Should this fail, they expire.
        self.run(vec![names.iter().map(|name| forget(name)).collect()]).await;
        Ok(false)
    }

    /// Checks each of these unused keys alone. Behind a proxy, one shard that works is enough.
    pub(super) async fn works_apart(&mut self, names: &[String]) -> RedisResult<()> {
        let calls = names.iter().map(|name| vec![self.check(name, Mode::Take)]).collect();
        let charged = self.run(calls).await;
        let stored = self.read_and_delete(names).await;
        let mut errors = Vec::new();
        for (charged, stored) in charged.into_iter().zip(stored) {
            errors
                .extend(charged.and_then(|decisions| verify_charged(&decisions)).and(stored).err());
        }
        let redirection = errors.iter().find(|error| error.code() == Some("MOVED"));
        match redirection.or(errors.first().filter(|_| errors.len() == names.len())) {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// For each key, read in a call of its own, whether it holds the charge.
    async fn read_and_delete(&mut self, names: &[String]) -> Vec<RedisResult<()>> {
        let calls = names.iter().map(|name| vec![self.check(name, Mode::Peek), forget(name)]);
        let results = self.run(calls.collect()).await;
        let verify = |decisions: Vec<Decision>| match decisions.first() {
            Some(peek) if peek.remaining() < PER_MINUTE => Ok(()),
            _ => Err(incompatible("a charge was not stored")),
        };
        results.into_iter().map(|result| verify(result?)).collect()
    }

    /// Sends each list of operations as one call, and returns each call's decisions.
    async fn run(&mut self, calls: Vec<Vec<Operation>>) -> Vec<RedisResult<Vec<Decision>>> {
        let operations: Vec<Vec<&Operation>> =
            calls.iter().map(|call| call.iter().collect()).collect();
        let encoded: Vec<_> =
            operations.iter().map(|call| script::encode(call, &self.setting)).collect();
        let scripts: Vec<_> = encoded
            .iter()
            .map(|call| Script { command: &call.command, source: call.source, asking: false })
            .collect();
        let replies = self.connection.run_all(&scripts).await;
        let mut results = Vec::new();
        for ((call, operations), reply) in encoded.iter().zip(&operations).zip(replies) {
            results.push(reply.and_then(|reply| {
                decisions(call.answers(reply, operations).map_err(incompatible)?.each)
            }));
        }
        results
    }

    fn check(&self, name: &str, mode: Mode) -> Operation {
        let key = StoredKey { key: 0.into(), name: name.to_owned(), limits: self.limits.clone() };
        let mut cost = Cost::default();
        cost.plain = COST * ONE;
        Operation::Check(Check { keys: [key].into(), cost, mode, lease_id: None })
    }
}

fn forget(name: &str) -> Operation {
    Operation::Forget { key: 0.into(), name: name.to_owned() }
}

fn decisions(answers: Vec<Result<Answer, crate::StoreError>>) -> RedisResult<Vec<Decision>> {
    let mut decisions = Vec::new();
    for answer in answers {
        if let Answer::Decided { decision, .. } = answer.map_err(incompatible)? {
            decisions.push(decision);
        }
    }
    Ok(decisions)
}

fn verify_charged(decisions: &[Decision]) -> RedisResult<()> {
    let is_right = |it: &Decision| it.is_allowed() && it.remaining() == PER_MINUTE - COST;
    if decisions.is_empty() || !decisions.iter().all(is_right) {
        return Err(incompatible("a check had the wrong result"));
    }
    Ok(())
}

fn incompatible(detail: impl ToString) -> RedisError {
    (ErrorKind::Client, "the server does not run our script as Redis does", detail.to_string())
        .into()
}
