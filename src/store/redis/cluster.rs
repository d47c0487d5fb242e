//! What a Cluster adds: slots that move, and a circuit breaker for each node, so that one dead
//! node affects only its own keys.

use std::{collections::HashMap, time::Duration};

use parking_lot::RwLock;
use redis::{
    Cmd, RedisResult, Value,
    aio::ConnectionLike,
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, Slot, SlotAddr},
};

use super::{connection::Connection, format};

#[derive(Default)]
pub(super) struct Nodes(RwLock<State>);

#[derive(Default)]
struct State {
    /// Each slot's primary, as the lowest slot that the primary owns.
    owners: HashMap<Slot, u16>,
    /// The hash tag of a failed call on each primary that is down, to probe it by.
    down: HashMap<Option<u16>, String>,
}

impl State {
    fn owner(&self, name: &str) -> Option<u16> {
        self.owners.get(&Slot::for_key(name)).copied()
    }
}

impl Nodes {
    pub(super) fn is_down(&self, name: &str) -> bool {
        let state = self.0.read();
        !state.down.is_empty() && state.down.contains_key(&state.owner(name))
    }

    pub(super) fn any_is_down(&self) -> bool {
        !self.0.read().down.is_empty()
    }

    pub(super) fn mark_down(&self, name: &str) {
        let mut state = self.0.write();
        let owner = state.owner(name);
        state.down.insert(owner, format::hash_tag(name).to_owned());
    }

    /// Whether that is news.
    pub(super) fn mark_up(&self, name: &str) -> bool {
        let mut state = self.0.write();
        let owner = state.owner(name);
        state.down.remove(&owner).is_some()
    }

    /// A key on each node that is down.
    pub(super) fn probes(&self, prefix: &str) -> Vec<String> {
        self.0.read().down.values().map(|tag| format::own_key(prefix, tag) + ":probe").collect()
    }

    pub(super) async fn refresh(&self, connection: &mut Connection) -> RedisResult<()> {
        let mut owners = HashMap::new();
        for (first, last, owner) in ranges(connection).await? {
            owners.extend((first..=last).filter_map(Slot::new).map(|slot| (slot, owner)));
        }
        let mut state = self.0.write();
        state.owners = owners;
        let tags = std::mem::take(&mut state.down).into_values();
        state.down = tags.map(|tag| (state.owner(&tag), tag)).collect();
        Ok(())
    }
}

/// Follows a slot that is being moved. It gives up in good time, so that a slow move is not taken
/// for a dead node.
pub(super) async fn send(
    connection: &mut ClusterConnection,
    command: &Cmd,
    timeout: Duration,
) -> RedisResult<Value> {
    let last_try = tokio::time::Instant::now() + timeout / 2;
    let mut result = connection.req_packed_command(command).await;
    loop {
        let error = match result.and_then(Value::extract_error) {
            Ok(value) => return Ok(value),
            Err(error) if tokio::time::Instant::now() >= last_try => return Err(error),
            Err(error) => error,
        };
        let target = error.redirect_node().and_then(|(address, _)| address.rsplit_once(':'));
        result = match (error.code(), target.map(|(host, port)| (host.to_owned(), port.parse()))) {
            // The client sends ASKING on its own, so under load another command uses it up.
            (Some("ASK"), Some((host, Ok(port)))) => {
                let mut pipeline = redis::pipe();
                pipeline.cmd("ASKING").add_command(command.clone());
                let node = SingleNodeRoutingInfo::ByAddress { host, port };
                let replies = connection.route_pipeline(pipeline, 1, 1, node).await;
                replies.map(|mut replies| replies.pop().unwrap_or(Value::Nil))
            }
            (Some("ASK" | "MOVED" | "TRYAGAIN"), _) => {
                tokio::time::sleep(Duration::from_millis(2)).await;
                connection.req_packed_command(command).await
            }
            _ => return Err(error),
        };
    }
}

pub(super) async fn slot_of_each_primary(
    connection: &mut Connection,
) -> RedisResult<impl Iterator<Item = u16> + use<>> {
    Ok(ranges(connection)
        .await?
        .into_iter()
        .filter(|(first, _, owner)| first == owner)
        .map(|(first, ..)| first))
}

pub(super) fn route(slot: u16) -> RoutingInfo {
    RoutingInfo::SingleNode(SingleNodeRoutingInfo::SpecificNode(Route::new(slot, SlotAddr::Master)))
}

/// Each range's first and last slot, and the lowest slot of its primary.
async fn ranges(connection: &mut Connection) -> RedisResult<Vec<(u16, u16, u16)>> {
    let rows: Vec<Vec<Value>> =
        redis::from_redis_value(connection.send(redis::cmd("CLUSTER").arg("SLOTS")).await?)?;
    let mut ranges: Vec<(u16, u16, &Value)> = (rows.iter())
        .filter_map(|row| match &row[..] {
            [Value::Int(first), Value::Int(last), primary, ..] => {
                Some((u16::try_from(*first).ok()?, u16::try_from(*last).ok()?, primary))
            }
            _ => None,
        })
        .collect();
    ranges.sort_by_key(|&(first, ..)| first);
    let mut primaries: Vec<(&Value, u16)> = Vec::new();
    let owned = ranges.into_iter().map(|(first, last, primary)| {
        let known =
            primaries.iter().find(|(other, _)| *other == primary).map(|&(_, lowest)| lowest);
        primaries.extend(known.is_none().then_some((primary, first)));
        (first, last, known.unwrap_or(first))
    });
    Ok(owned.collect())
}
