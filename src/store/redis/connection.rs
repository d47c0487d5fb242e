//! An open connection to one server or to a Cluster.

use std::{io, time::Duration};

use redis::{
    Arg, Cmd, ErrorKind, RedisError, RedisResult, ServerErrorKind, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};

#[derive(Clone)]
pub(super) struct Connection {
    pub transport: Transport,
    pub timeout: Duration,
}

#[derive(Clone)]
pub(super) enum Transport {
    Single(MultiplexedConnection),
    #[cfg(feature = "redis-cluster")]
    Cluster(redis::cluster_async::ClusterConnection),
}

/// One script call.
pub(super) struct Call {
    by_hash: Cmd,
    source: &'static str,
}

impl Call {
    pub(super) fn new<'a>(
        source: &'static str,
        hash: &str,
        keys: impl Iterator<Item = &'a str> + Clone,
        argument: &str,
    ) -> Self {
        let (count, bytes) =
            keys.clone().fold((0, 0), |(count, bytes), key| (count + 1, bytes + key.len()));
        let mut by_hash = Cmd::with_capacity(count + 6, bytes + 2 * count + argument.len() + 192);
        by_hash.arg("EVALSHA").arg(hash).arg(count);
        keys.fold(&mut by_hash, Cmd::arg).arg(argument);
        Self { by_hash, source }
    }

    pub(super) fn push(&mut self, argument: &[u8]) {
        self.by_hash.arg(argument);
    }

    /// A keyed `EVAL` reaches the right node and loads the script there, whatever else is down.
    fn by_source(&self) -> Cmd {
        let mut command = redis::cmd("EVAL");
        command.arg(self.source);
        for argument in self.by_hash.args_iter().skip(2) {
            if let Arg::Simple(bytes) = argument {
                command.arg(bytes);
            }
        }
        command
    }
}

impl Connection {
    pub(super) async fn run(&mut self, call: &Call) -> RedisResult<Value> {
        match self.send(&call.by_hash).await {
            Err(error) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                self.send(&call.by_source()).await
            }
            result => result,
        }
    }

    pub(super) async fn send(&mut self, command: &Cmd) -> RedisResult<Value> {
        within(self.timeout, self.exchange(command)).await
    }

    async fn exchange(&mut self, command: &Cmd) -> RedisResult<Value> {
        let reply = match &mut self.transport {
            Transport::Single(connection) => connection.req_packed_command(command),
            #[cfg(feature = "redis-cluster")]
            Transport::Cluster(connection) => {
                Box::pin(super::cluster::send(connection, command, self.timeout))
            }
        };
        match reply.await? {
            Value::ServerError(error) => Err(error.into()),
            value => Ok(value),
        }
    }

    /// Deletes the keys that match `pattern`, a page at a time.
    pub(super) async fn delete_matching(&mut self, pattern: &str) -> RedisResult<()> {
        let nodes = match &self.transport {
            Transport::Single(_) => vec![None],
            #[cfg(feature = "redis-cluster")]
            Transport::Cluster(_) => {
                super::cluster::slot_of_each_primary(self).await?.map(Some).collect()
            }
        };
        for slot in nodes {
            let mut cursor = 0;
            loop {
                let mut scan = redis::cmd("SCAN");
                scan.arg(cursor).arg("MATCH").arg(pattern).arg("COUNT").arg(1_000);
                let (next, keys): (u64, Vec<Vec<u8>>) =
                    redis::from_redis_value(self.send_to(slot, scan).await?)?;
                if !keys.is_empty() {
                    self.send(redis::cmd("UNLINK").arg(keys)).await?;
                }
                cursor = next;
                if cursor == 0 {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Sends a command that has no key to the node that owns `slot`.
    async fn send_to(&mut self, slot: Option<u16>, command: Cmd) -> RedisResult<Value> {
        match (&mut self.transport, slot) {
            #[cfg(feature = "redis-cluster")]
            (Transport::Cluster(connection), Some(slot)) => {
                within(self.timeout, connection.route_command(command, super::cluster::route(slot)))
                    .await
            }
            _ => self.send(&command).await,
        }
    }
}

pub(super) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = RedisResult<T>>,
) -> RedisResult<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| Err(timed_out(limit)))
}

pub(super) fn timed_out(limit: Duration) -> RedisError {
    io::Error::new(io::ErrorKind::TimedOut, format!("no answer within {limit:?}")).into()
}

/// What a failed call says about the server.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Trouble {
    /// The connection is gone, and the call may or may not have run.
    Dropped,
    /// No answer came, and the call may still run.
    Silent,
    /// The server is now a replica. Nothing was written.
    Demoted,
    /// The server cannot take writes for now. Nothing was written.
    Unwell,
    /// The server is fine, but refuses this call.
    Rejected,
}

impl Trouble {
    pub(super) fn of(error: &RedisError) -> Self {
        // Redis 6 wraps the error of a command inside a script, so the code alone does not tell.
        let text = format!("{} {error}", error.code().unwrap_or_default());
        let mentions = |codes: &[&str]| codes.iter().any(|code| text.contains(code));
        if error.is_timeout() {
            Self::Silent
        } else if mentions(&["READONLY", "MASTERDOWN"]) {
            Self::Demoted
        } else if mentions(&[
            "OOM",
            "LOADING",
            "BUSY",
            "MISCONF",
            "NOREPLICAS",
            "CLUSTERDOWN",
            "NOAUTH",
        ]) {
            Self::Unwell
        } else if error.code().is_none() {
            Self::Dropped
        } else {
            Self::Rejected
        }
    }
}
