//! An open socket to an origin. Its slot is freed only after it has closed.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{net::TcpStream, time::Instant};

use super::{
    pool::Counted,
    socket::{self, Socket},
    state::State,
};
use crate::Permit;

/// How long, and through how many stray bytes, to wait for the origin to close its side.
pub(super) const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 64 * 1024;

/// The slot of the request that is using a connection; empty while the connection is pooled.
pub(super) type Slot = Arc<Mutex<Option<Permit>>>;

pub(super) struct Origin {
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    pub slot: Slot,
    counted: Counted,
    opened: Instant,
}

impl Origin {
    pub(super) fn new(
        stream: TcpStream,
        address: SocketAddr,
        counted: Counted,
        permit: Option<Permit>,
    ) -> Self {
        counted.state().counters.connections.fetch_add(1, Relaxed);
        tracing::debug!(host = counted.key(), %address, count = counted.open(), "upstream open");
        Self {
            socket: Socket::new(stream),
            address,
            slot: Arc::new(Mutex::new(permit)),
            counted,
            opened: Instant::now(),
        }
    }

    pub(super) fn state(&self) -> &Arc<State> {
        self.counted.state()
    }

    pub(super) async fn close(self) {
        if let Some(stream) = self.socket.take() {
            linger(stream).await;
        }
    }
}

/// The origin counts a connection until it has closed its own side, so wait for that.
pub(super) async fn linger(stream: TcpStream) {
    socket::linger(stream, LINGER, LINGER_BYTES).await;
}

impl Drop for Origin {
    fn drop(&mut self) {
        drop(self.socket.take());
        let (sent, received) = (self.socket.sent.load(Relaxed), self.socket.received.load(Relaxed));
        let counters = &self.state().counters;
        counters.sent.fetch_add(sent, Relaxed);
        counters.received.fetch_add(received, Relaxed);
        tracing::debug!(
            host = self.counted.key(),
            count = self.counted.open() - 1,
            bytes_sent = sent,
            bytes_received = received,
            duration = ?self.opened.elapsed(),
            "upstream close",
        );
        drop(self.slot.lock().take());
    }
}
