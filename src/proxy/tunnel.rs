//! Relays bytes between a client and an origin, after a CONNECT or an upgrade.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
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
    relay::{Progress, relay},
    socket::Io,
};

/// Starts relaying once hyper has sent the response and let go of the client's socket.
pub(super) fn start(route: &Route, upgrade: OnUpgrade, origin: Origin, from_origin: Bytes) {
    let (client, settings) = (route.client.socket.clone(), &route.rules.settings);
    let timeouts = (settings.idle_timeout, settings.half_close_timeout.min(settings.idle_timeout));
    // The socket is the tunnel's to close from now on.
    route.client.may_be_sending.store(false, Relaxed);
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
    let down_backed_up = AtomicBool::new(false);
    let both_ways = async {
        tokio::try_join!(
            one_way(
                up,
                from_client,
                to_server,
                Progress { moved: &socket.sent, backed_up: &socket.backed_up },
                &one_side_ended
            ),
            one_way(
                down,
                from_server,
                to_client,
                Progress { moved: &socket.received, backed_up: &down_backed_up },
                &one_side_ended
            ),
        )
    };
    // A client that has left looks like one that has half-closed, until it is sent something.
    let backed_up = || socket.backed_up.load(Relaxed) || down_backed_up.load(Relaxed);
    let limit = || if one_side_ended.load(Relaxed) && !backed_up() { half_closed } else { idle };
    let result = tokio::select! {
        biased;
        result = both_ways => Some(result),
        () = socket.idle_for(half_closed, limit) => None,
    };
    match result {
        Some(Ok(_)) => return,
        // A reset, so that the client does not take a broken stream for a whole one.
        Some(Err(_)) => drop(client.set_zero_linger()),
        None => {}
    }
    drop(client);
    Box::pin(linger(server)).await;
}

async fn one_way(
    early: Vec<u8>,
    from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    progress: Progress<'_>,
    ended: &AtomicBool,
) -> io::Result<()> {
    to.write_all(&early).await?;
    progress.moved.fetch_add(early.len() as u64, Relaxed);
    drop(early);
    relay(from.as_ref(), to.as_ref(), progress).await?;
    ended.store(true, Relaxed);
    to.shutdown().await
}
