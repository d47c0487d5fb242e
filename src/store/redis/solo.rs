//! Lets a lone caller make its own round trip.
//!
//! Going through the background task takes four wake-ups in a row. Tokio runs only three on one
//! thread before it wakes another, which cost a lone caller a quarter of its time.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};

use super::{
    connection::Connection,
    link::Link,
    round_trip::{self, Failed},
};

pub(super) type Call = BoxFuture<'static, Result<(), Failed>>;

/// What the background task and a lone caller hand each other, under the queue's lock.
#[derive(Default)]
pub(super) struct Solo {
    /// On offer while no call is under way.
    connection: Option<Connection>,
    /// Counts withdrawals, so that a caller does not renew an offer that has lapsed.
    offer: u64,
    /// Calls that failed or whose caller left, for the background task to finish.
    pub orphans: Vec<Call>,
}

impl Solo {
    pub(super) fn offer(&mut self, connection: &Connection) {
        self.connection.get_or_insert_with(|| connection.clone());
    }

    pub(super) fn withdraw(&mut self) {
        self.connection = None;
        self.offer += 1;
    }
}

/// Gets the queue moving: sends its only job if the link is idle, or else wakes the task.
pub(super) async fn send_or_wake(link: &Arc<Link>) {
    let taken = {
        let mut queue = link.queue.lock();
        let connection = if queue.jobs.len() == 1 { queue.solo.connection.take() } else { None };
        match connection {
            Some(connection) => (connection, queue.jobs.drain(..).collect(), queue.solo.offer),
            None if queue.jobs.is_empty() => return,
            None => return link.has_work.notify_one(),
        }
    };
    let ((connection, jobs, offer), shared) = (taken, link.clone());
    let call = async move {
        round_trip::run(&shared, connection.clone(), jobs).await?;
        let solo = &mut shared.queue.lock().solo;
        if solo.offer == offer {
            solo.connection = Some(connection);
        }
        Ok(())
    };
    let mut guard = Unfinished { link, call: Some(call.boxed()) };
    if let Some(call) = &mut guard.call {
        guard.call = call.await.err().map(|failed| std::future::ready(Err(failed)).boxed());
    }
}

struct Unfinished<'a> {
    link: &'a Link,
    call: Option<Call>,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.call.take() {
            self.link.queue.lock().solo.orphans.push(call);
            self.link.has_work.notify_one();
        }
    }
}
