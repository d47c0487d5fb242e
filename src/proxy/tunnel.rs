//! Relays bytes between a client and an origin, after a CONNECT or an upgrade.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{self, AsyncWriteExt},
    net::tcp::{ReadHalf, WriteHalf},
};

use super::{
    gate::Route,
    origin::{Origin, linger},
    relay::relay,
    socket::Io,
};

/// Starts relaying once hyper has sent the response and let go of the client's socket.
pub(super) fn start(route: &Route, upgrade: OnUpgrade, origin: Origin, from_origin: Bytes) {
    let (client, settings) = (route.client.socket.clone(), &route.rules.settings);
    let timeouts = (settings.idle_timeout, settings.half_close_timeout.min(settings.idle_timeout));
    route.client.state.spawn(async move {
        let from_client =
            upgrade.await.ok().and_then(|upgraded| upgraded.downcast::<TokioIo<Io>>().ok());
        // Copied, so that an idle tunnel does not keep hyper's buffers alive.
        let early = from_client.map(|parts| [parts.read_buf.to_vec(), from_origin.to_vec()]);
        drop(from_origin);
        match early {
            Some(early) => run(client.take(), origin, early, timeouts).await,
            None => origin.close().await,
        }
    });
}

async fn run(
    client: Option<tokio::net::TcpStream>,
    origin: Origin,
    [up, down]: [Vec<u8>; 2],
    (idle, half_closed): (Duration, Duration),
) {
    let (Some(mut client), Some(mut server)) = (client, origin.socket.take()) else { return };
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    let (socket, one_side_ended) = (&origin.socket, AtomicBool::new(false));
    let both_ways = async {
        tokio::try_join!(
            one_way(up, from_client, to_server, &socket.sent, &one_side_ended),
            one_way(down, from_server, to_client, &socket.received, &one_side_ended),
        )
    };
    // A client that has left looks like one that has half-closed, until it is sent something.
    let limit = || if one_side_ended.load(Relaxed) { half_closed } else { idle };
    let complete = tokio::select! {
        biased;
        result = both_ways => result.is_ok(),
        () = socket.idle_for(half_closed, limit) => false,
    };
    if !complete {
        Box::pin(linger(server)).await;
    }
}

async fn one_way(
    early: Vec<u8>,
    from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    moved: &AtomicU64,
    ended: &AtomicBool,
) -> io::Result<()> {
    to.write_all(&early).await?;
    moved.fetch_add(early.len() as u64, Relaxed);
    drop(early);
    relay(from.as_ref(), to.as_ref(), moved).await?;
    ended.store(true, Relaxed);
    to.shutdown().await
}
