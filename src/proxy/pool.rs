//! This node's connections to each host: how many are open, and which are idle.
//!
//! An idle connection holds no slot, so it never causes a refusal. It still counts as open, and
//! makes way when a new connection would pass the cap.

use std::{
    collections::{HashMap, VecDeque},
    net::IpAddr,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{access, state::State, upstream::Upstream};

const MAX_IDLE: usize = 1_024;

#[derive(Default)]
pub(super) struct Pool {
    hosts: Mutex<Hosts>,
    /// A connection has closed or become idle.
    changed: Notify,
}

#[derive(Default)]
struct Hosts {
    by_key: HashMap<String, Connections>,
    idle: usize,
}

#[derive(Default)]
struct Connections {
    open: usize,
    /// Oldest first.
    idle: VecDeque<Upstream>,
}

/// One of a host's open connections, from before its dial until it is dropped.
pub(super) struct Counted {
    state: Arc<State>,
    key: String,
}

impl Pool {
    pub(super) fn take(&self, key: &str, port: u16, client: IpAddr) -> Option<Upstream> {
        let hosts = &mut *self.hosts.lock();
        let idle = &mut hosts.by_key.get_mut(key)?.idle;
        let fits = |upstream: &Upstream| {
            upstream.address.port() == port
                && upstream.is_ready()
                && access::may_reach(client, upstream.address.ip())
        };
        let upstream = idle.remove(idle.iter().rposition(fits)?)?;
        hosts.idle -= 1;
        Some(upstream)
    }

    /// Keeps `upstream` and frees its slot, or hands it back. `current` is checked under the lock,
    /// so that nothing can slip in behind a [`clear`](Self::clear).
    pub(super) fn put(
        &self,
        key: &str,
        upstream: Upstream,
        current: impl FnOnce() -> bool,
    ) -> Option<Upstream> {
        let mut guard = self.hosts.lock();
        let hosts = &mut *guard;
        let Some(connections) =
            hosts.by_key.get_mut(key).filter(|_| hosts.idle < MAX_IDLE && current())
        else {
            return Some(upstream);
        };
        let permit = upstream.slot.lock().take();
        connections.idle.push_back(upstream);
        hosts.idle += 1;
        drop(guard);
        drop(permit);
        self.changed.notify_waiters();
        None
    }

    /// Closes every idle connection.
    pub(super) fn clear(&self) {
        let mut hosts = self.hosts.lock();
        hosts.by_key.values_mut().for_each(|connections| connections.idle.clear());
        hosts.idle = 0;
    }

    /// Each key that has connections, and how many.
    pub(super) fn open(&self) -> Vec<(String, usize)> {
        self.hosts
            .lock()
            .by_key
            .iter()
            .map(|(key, connections)| (key.clone(), connections.open))
            .collect()
    }
}

impl Counted {
    /// Counts a new connection, once idle ones have made room for it under `cap`.
    pub(super) async fn new(state: &Arc<State>, key: &str, cap: Option<u32>) -> Self {
        let mut closing = None;
        loop {
            let changed = state.pool.changed.notified();
            {
                let hosts = &mut *state.pool.hosts.lock();
                let connections = hosts.by_key.entry(key.to_owned()).or_default();
                if cap.is_none_or(|cap| connections.open < cap as usize) {
                    connections.open += 1;
                    return Self { state: state.clone(), key: key.to_owned() };
                }
                // One at a time: close another only if someone else has taken the room.
                if closing.as_ref().is_none_or(|slot: &std::sync::Weak<_>| slot.strong_count() == 0)
                    && let Some(oldest) = connections.idle.pop_front()
                {
                    hosts.idle -= 1;
                    closing = Some(Arc::downgrade(&oldest.slot));
                }
            }
            changed.await;
        }
    }

    pub(super) fn state(&self) -> &Arc<State> {
        &self.state
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    /// How many connections its host has, this one included.
    pub(super) fn open(&self) -> usize {
        self.state.pool.hosts.lock().by_key.get(&self.key).map_or(1, |connections| connections.open)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let pool = &self.state.pool;
        let mut guard = pool.hosts.lock();
        let hosts = &mut *guard;
        if let Some(connections) = hosts.by_key.get_mut(&self.key) {
            hosts.idle -= connections.idle.len();
            connections.open -= 1;
            let any_open = connections.open > 0;
            connections.idle.retain(|upstream| any_open && !upstream.is_closed());
            hosts.idle += connections.idle.len();
            if !any_open {
                hosts.by_key.remove(&self.key);
            }
        }
        drop(guard);
        pool.changed.notify_waiters();
    }
}
