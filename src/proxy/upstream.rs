//! An HTTP/1.1 connection to an origin, driven by a task of its own.
//!
//! Dropping the handle closes the connection, once any exchange on it has ended.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use hyper::client::conn::http1::{Builder, SendRequest};
use tokio::task::JoinHandle;

use super::{
    body::Upload,
    failure::Failure,
    gate::Route,
    origin::{Origin, Slot},
    server::MAX_HEAD_BYTES,
};

/// Below the keep-alive time of most servers, which makes a race with their close rare.
const POOLED_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Upstream {
    pub sender: SendRequest<Upload>,
    pub address: SocketAddr,
    pub slot: Slot,
    timed_out: Arc<AtomicBool>,
    /// Yields the socket and any bytes read ahead, if it was opened for an upgrade.
    task: JoinHandle<Option<Option<(Origin, Bytes)>>>,
}

impl Upstream {
    pub(super) async fn open(
        origin: Origin,
        route: &Route,
        for_upgrade: bool,
    ) -> Result<Self, Failure> {
        let handshake = Builder::new()
            .preserve_header_case(true)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_header_size(MAX_HEAD_BYTES)
            .handshake(origin.socket.io());
        let (sender, connection) = handshake.await.map_err(|error| failure(&error))?;
        let (address, slot, state) = (origin.address, origin.slot.clone(), origin.state().clone());
        let (idle_timeout, timed_out) =
            (route.rules.settings.idle_timeout, Arc::new(AtomicBool::new(false)));
        let flag = timed_out.clone();
        let task = state.spawn(async move {
            let limit = || {
                if origin.slot.lock().is_some() {
                    idle_timeout
                } else {
                    idle_timeout.min(POOLED_TIMEOUT)
                }
            };
            let idle = async {
                origin.socket.idle_for(idle_timeout, limit).await;
                flag.store(true, Relaxed);
            };
            let ended = tokio::select! {
                biased;
                ended = connection.without_shutdown() => ended.ok(),
                () = idle => None,
            };
            match ended {
                Some(parts) if for_upgrade => return Some((origin, parts.read_buf)),
                _ => origin.close().await,
            }
            None
        });
        Ok(Self { sender, address, slot, timed_out, task })
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }

    pub(super) fn explain(&self, error: &hyper::Error) -> Failure {
        if self.timed_out.load(Relaxed) {
            Failure::timeout("http_response_timeout", "the origin did not answer in time")
        } else {
            failure(error)
        }
    }

    /// After a 101: the socket, and the bytes that followed the response.
    pub(super) async fn into_upgraded(self) -> Option<(Origin, Bytes)> {
        drop(self.sender);
        self.task.await.ok()??
    }

    /// Returns once the socket has closed and its slot is free.
    pub(super) async fn close(self) {
        if let Some((origin, _)) = self.into_upgraded().await {
            origin.close().await;
        }
    }
}

fn failure(error: &hyper::Error) -> Failure {
    if error.is_user() {
        Failure::bad_request("the request's body is malformed or incomplete")
    } else if error.is_parse() {
        Failure::gateway("http_protocol_error", "the origin's response is not valid HTTP")
    } else {
        Failure::gateway("connection_terminated", "the connection ended before a response")
    }
}
