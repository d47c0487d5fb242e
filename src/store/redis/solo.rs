//! Lets a lone caller make its own round trip.
//!
//! Going through the background task takes four wake-ups in a row. Tokio runs only three on one
//! thread before it wakes another, which cost a lone caller a quarter of its time.

use std::{future::ready, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::task::coop::unconstrained;

use super::{
    connection::{Connection, Trouble},
    job::Job,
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
    /// Calls that failed or whose caller left, for the task to finish.
    orphans: Vec<Call>,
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

    pub(super) fn adopt(&mut self) -> impl Iterator<Item = Call> {
        self.orphans.drain(..)
    }
}

/// Passes a failure on to the task, unless it came on a connection that the task has since left.
///
/// Such a failure says nothing of Redis now, so its jobs queue again and meet the breaker or the
/// new connection.
fn unless_stale(link: &Arc<Link>, epoch: u64, failed: Failed) -> Result<(), Failed> {
    if link.queue.lock().solo.epoch == epoch {
        return Err(failed);
    }
    let trouble = Trouble::of(&failed.error);
    for job in failed.jobs {
        if !job.resent && job.may_go_again(trouble) {
            link.push([Job { resent: true, ..job }]);
        } else {
            job.fail(unavailable(&failed.error));
        }
    }
    Ok(())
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
        let result = unconstrained(call).await.or_else(|failed| unless_stale(link, epoch, failed));
        guard.call = result.err().map(|failed| ready(Err(failed)).boxed());
    }
}

struct UnderWay<'a> {
    link: &'a Arc<Link>,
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
            queue.solo.orphans.extend(self.call.take().map(|call| {
                let (link, epoch) = (self.link.clone(), self.epoch);
                async move { call.await.or_else(|failed| unless_stale(&link, epoch, failed)) }
                    .boxed()
            }));
        }
        drop(queue);
        if wakes_task {
            self.link.has_work.notify_one();
        }
    }
}
