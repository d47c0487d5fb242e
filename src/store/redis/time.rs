//! Which clock the scripts run on.

use std::{
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Instant, SystemTime, UNIX_EPOCH},
};

use redis::{RedisResult, Script};

use super::connection::{Call, Connection};
use crate::store::ManualClock;

const SOURCE: &str = include_str!("lua/clock.lua");
static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(SOURCE));

#[derive(Debug, Clone)]
pub(super) enum Source {
    Server,
    Client,
    Manual(ManualClock),
}

pub(super) struct Time {
    source: Source,
    start: Instant,
    /// The fleet's time at `start`, for [`Source::Client`].
    start_micros: AtomicU64,
}

impl Time {
    pub(super) fn new(source: Source) -> Self {
        let unix = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            source,
            start: Instant::now(),
            start_micros: AtomicU64::new(unix.as_micros() as u64),
        }
    }

    /// For measuring spans on this node.
    pub(super) fn local(&self) -> u64 {
        match &self.source {
            Source::Manual(clock) => clock.micros(),
            _ => self.start.elapsed().as_micros() as u64,
        }
    }

    /// The time to send with a call, or `None` if the server reads its own.
    pub(super) fn for_script(&self) -> Option<u64> {
        match self.source {
            Source::Server => None,
            Source::Client => Some(self.start_micros.load(Relaxed) + self.local()),
            Source::Manual(_) => Some(self.local()),
        }
    }

    /// How long keys outlive their state. TTLs run in real time even when the clock does not.
    pub(super) fn margin_ms(&self) -> u64 {
        if self.manual().is_some() { 3_600_000 } else { 1_000 }
    }

    pub(super) fn manual(&self) -> Option<&ManualClock> {
        if let Source::Manual(clock) = &self.source { Some(clock) } else { None }
    }

    /// Sets a client clock by the fleet's, so that a node whose own is wrong gains nothing.
    pub(super) async fn synchronize(
        &self,
        connection: &mut Connection,
        key: &str,
    ) -> RedisResult<()> {
        let (Source::Client, Some(ours)) = (&self.source, self.for_script()) else { return Ok(()) };
        let call =
            Call::new(SOURCE, SCRIPT.get_hash(), [key].into_iter(), &(ours / 1_000).to_string());
        let sent = self.local();
        let fleet_ms: u64 = redis::from_redis_value(connection.run(&call).await?)?;
        let fleet = fleet_ms.min(5_000_000_000_000) * 1_000;
        // The server read its clock somewhere in the round trip; keep ours if it fits that span.
        let (lowest, highest) =
            (fleet.saturating_sub(self.local()), (fleet + 1_000).saturating_sub(sent));
        self.start_micros.store(self.start_micros.load(Relaxed).clamp(lowest, highest), Relaxed);
        Ok(())
    }
}
