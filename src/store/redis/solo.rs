//! Lets a lone caller make its own round trip.
//!
//! Going through the background task takes four wake-ups in a row. Tokio runs only three on one
//! thread before it wakes another, which cost a lone caller a quarter of its time.

use std::{future::ready, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::coop::unconstrained;

use super::{
    connection::Connection,
    link::{Link, unavailable},
    round_trip::{self, Failed},
};

pub(super) type Call = BoxFuture<'static, Result<(), Failed>>;

/// What the background task and lone callers hand each other, under the queue's lock.
#[derive(Default)]
pub(super) struct Solo {
    /// On offer while no call is under way.
    connection: Option<Connection>,
    /// Counts withdrawals, so that a caller does not renew an offer that has lapsed.
    offer: u64,
    /// Counts lost connections.
    epoch: u64,
    /// Calls that their callers still drive.
    under_way: usize,
    /// Calls that failed or whose caller left, each with its epoch, for the task to finish.
    orphans: Vec<(u64, Call)>,
}

impl Solo {
    pub(super) fn offer(&mut self, connection: &Connection) {
        self.connection.get_or_insert_with(|| connection.clone());
    }

    pub(super) fn withdraw(&mut self) {
        self.connection = None;
        self.offer += 1;
    }

    pub(super) fn lose_connection(&mut self) {
        self.withdraw();
        self.epoch += 1;
    }

    pub(super) fn is_idle(&self) -> bool {
        self.under_way == 0 && self.orphans.is_empty()
    }

    /// Takes the orphans. The failure of one on an earlier connection says nothing of this one.
    pub(super) fn adopt(&mut self) -> impl Iterator<Item = Call> {
        let current = self.epoch;
        let fail_alone = |result: Result<(), Failed>| {
            if let Err(Failed { jobs, error }) = result {
                jobs.into_iter().for_each(|job| job.fail(unavailable(&error)));
            }
            Ok(())
        };
        (self.orphans.drain(..)).map(move |(epoch, call)| {
            if epoch == current { call } else { call.map(fail_alone).boxed() }
        })
    }
}

/// Gets the queue moving: sends its only job if the link is idle, or else wakes the task.
pub(super) async fn send_or_wake(link: &Arc<Link>) {
    let (connection, jobs, offer, epoch) = {
        let mut queue = link.queue.lock();
        let connection = if queue.jobs.len() == 1 { queue.solo.connection.take() } else { None };
        let connection = match connection {
            Some(connection) => connection,
            None if queue.jobs.is_empty() => return,
            None => return link.has_work.notify_one(),
        };
        queue.solo.under_way += 1;
        (connection, queue.jobs.drain(..).collect(), queue.solo.offer, queue.solo.epoch)
    };
    let shared = link.clone();
    let call = async move {
        round_trip::run(&shared, connection.clone(), jobs).await?;
        let solo = &mut shared.queue.lock().solo;
        if solo.offer == offer {
            solo.connection = Some(connection);
        }
        Ok(())
    };
    let mut guard = UnderWay { link, epoch, call: Some(call.boxed()) };
    if let Some(call) = &mut guard.call {
        // A command must go out in the poll that starts its timer. Otherwise a caller that is slow
        // to poll again would make Redis look dead to everyone.
        guard.call = unconstrained(call).await.err().map(|failed| ready(Err(failed)).boxed());
    }
}

struct UnderWay<'a> {
    link: &'a Link,
    epoch: u64,
    /// What is left to do.
    call: Option<Call>,
}

impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        let mut queue = self.link.queue.lock();
        queue.solo.under_way -= 1;
        let wakes_task = self.call.is_some() || queue.closed;
        // With no task to finish it, the call would keep its own link alive.
        if !queue.ended {
            queue.solo.orphans.extend(self.call.take().map(|call| (self.epoch, call)));
        }
        drop(queue);
        if wakes_task {
            self.link.has_work.notify_one();
        }
    }
}
