//! Accepts clients and speaks HTTP/1.1 to them.

use std::{
    io,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use hyper::{server::conn::http1::Builder, service::service_fn};
use hyper_util::rt::TokioTimer;
use tokio::net::{TcpListener, TcpStream};

use super::{
    gate,
    socket::{Socket, linger},
    state::State,
};

/// The request or status line and the headers of one message.
pub(super) const MAX_HEAD_BYTES: usize = 64 * 1024;
/// How long a refused client may go on sending (RFC 9112, section 9.6).
const CLIENT_LINGER: Duration = Duration::from_secs(2);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Client {
    pub state: Arc<State>,
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    /// Whether closing could reset the connection before the client has read its response.
    pub may_be_sending: AtomicBool,
}

/// Hands each connection to `serve` until the proxy drains.
pub(super) fn listen(
    state: &Arc<State>,
    listener: TcpListener,
    serve: fn(&Arc<State>, TcpStream, SocketAddr),
) {
    let shared = state.clone();
    state.spawn(state.draining.clone().run_until_cancelled_owned(async move {
        let mut warned_at: Option<tokio::time::Instant> = None;
        loop {
            match listener.accept().await {
                Ok((stream, address)) => serve(&shared, stream, address),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                // Most likely out of file descriptors: give back what we can, and wait for more.
                Err(error) => {
                    if warned_at.is_none_or(|at| at.elapsed() > Duration::from_secs(60)) {
                        warned_at = Some(tokio::time::Instant::now());
                        tracing::warn!(%error, "cannot accept connections for now");
                    }
                    shared.pool.clear();
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }));
}

pub(super) fn http(header_timeout: Duration) -> Builder {
    let mut builder = Builder::new();
    builder
        .timer(TokioTimer::new())
        .header_read_timeout(header_timeout)
        .max_header_size(MAX_HEAD_BYTES)
        .half_close(true);
    builder
}

pub(super) fn serve_client(state: &Arc<State>, stream: TcpStream, address: SocketAddr) {
    let (socket, settings) = (Socket::new(stream), &state.rules().settings);
    let client = Arc::new(Client {
        state: state.clone(),
        socket: socket.clone(),
        address,
        may_be_sending: false.into(),
    });
    let served = client.clone();
    let service = service_fn(move |request| {
        let response = gate::handle(served.clone(), request);
        async { response.await.ok_or("the client left") }
    });
    let connection = http(settings.header_timeout)
        .preserve_header_case(true)
        .serve_connection(socket.io(), service);
    // Longer than a request can be silent for a reason that has a timeout and a response of its own.
    let patience = settings.queue + settings.dial_timeout + 2 * settings.idle_timeout;
    let (half_closed, draining) = (settings.half_close_timeout, state.draining.child_token());
    state.spawn(async move {
        let mut connection = pin!(connection.with_upgrades());
        let mut idle = pin!(socket.idle_for(half_closed, || {
            if socket.has_hung_up() && !socket.backed_up.load(Relaxed) {
                half_closed
            } else {
                patience
            }
        }));
        let (mut drained, mut told) = (pin!(draining.cancelled()), false);
        loop {
            tokio::select! {
                biased;
                _ = connection.as_mut() => break,
                () = &mut idle => return,
                () = &mut drained, if !told => {
                    told = true;
                    connection.as_mut().graceful_shutdown();
                }
            }
        }
        if client.may_be_sending.load(Relaxed)
            && let Some(stream) = socket.take()
        {
            Box::pin(linger(stream, CLIENT_LINGER, u64::MAX)).await;
        }
    });
}
