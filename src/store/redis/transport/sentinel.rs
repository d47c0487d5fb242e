//! Finds the primary that sentinels watch.

use std::{collections::HashMap, time::Duration};

use futures_util::{FutureExt, future::select_ok};
use redis::{ErrorKind, RedisResult, Value};

use super::{address::Address, connection::Connection, dialer::Dialer};

pub(super) struct Sentinels {
    /// At least one.
    pub addresses: Vec<Address>,
    pub dialer: Dialer,
    /// What they call the primary.
    pub name: String,
}

impl Sentinels {
    /// Asks all at once, so that a silent one costs no time.
    pub(super) async fn open_primary(
        &self,
        primary: &Dialer,
        timeout: Duration,
    ) -> RedisResult<Connection> {
        let attempts = self.addresses.iter().map(|sentinel| {
            async move {
                let address = self.ask(sentinel, timeout).await?;
                let mut connection = primary.open_at(&address, timeout).await?;
                confirm_role(&mut connection).await?;
                Ok(connection)
            }
            .boxed()
        });
        select_ok(attempts).await.map(|(connection, _)| connection)
    }

    async fn ask(&self, sentinel: &Address, timeout: Duration) -> RedisResult<Address> {
        let mut connection = self.dialer.open_at(sentinel, timeout).await?;
        let reply = connection.send(redis::cmd("SENTINEL").arg("MASTERS")).await?;
        let primaries: Vec<HashMap<String, String>> = redis::from_redis_value(reply)?;
        let ours = primaries.iter().find(|fields| fields.get("name") == Some(&self.name));
        let address = ours.and_then(|fields| {
            Some(Address::announced(fields.get("ip")?, fields.get("port")?.parse().ok()?, sentinel))
        });
        address.ok_or_else(|| {
            (ErrorKind::Client, "the sentinel knows no primary of this name", self.name.clone())
                .into()
        })
    }
}

/// A sentinel may not have heard of a failover yet.
async fn confirm_role(connection: &mut Connection) -> RedisResult<()> {
    let role: Vec<Value> = redis::from_redis_value(connection.send(&redis::cmd("ROLE")).await?)?;
    match role.first() {
        Some(Value::BulkString(role)) if role == b"master" => Ok(()),
        _ => Err((ErrorKind::Client, "the server that the sentinel names is no primary").into()),
    }
}
