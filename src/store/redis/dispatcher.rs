//! The background task: keeps a connection, sends what is waiting, and recovers from failures.

use std::{mem, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use redis::RedisError;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::{
    connection::{Connection, Trouble, timed_out},
    format,
    job::{Job, Slot, Work},
    link::{Link, unavailable},
    round_trip::{self, Failed},
};
use crate::store::StoreError;

/// Jobs in one script call. Redis serves nobody else while it runs.
pub(super) const BATCH: usize = 128;
/// How far an explicit batch may stretch a call.
const MAX_BATCH: usize = 3 * BATCH;
/// With two calls under way, Redis works on one while we prepare or deliver the other. More would
/// only make batches smaller, unless Redis is far away or the batches are full.
const IN_FLIGHT: usize = 2;
const IN_FLIGHT_FULL: usize = 64;
/// Also the bound in Cluster, where each call carries the jobs of only one slot.
const MAX_IN_FLIGHT: usize = 1_024;
const HEARTBEAT: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type Calls<'a> = FuturesUnordered<BoxFuture<'a, Result<(), Failed>>>;

struct Dispatcher<'a> {
    link: &'a Arc<Link>,
    /// Releases that failed, to be tried again.
    parked: Vec<Job>,
    next_renewal: Instant,
    /// Leases that are due, sent in turn with other work so that they do not delay it.
    renewals: Vec<Slot>,
}

pub(super) async fn run(link: &Arc<Link>, mut opened: Option<Connection>) {
    let mut dispatcher =
        Dispatcher { link, parked: Vec::new(), next_renewal: Instant::now(), renewals: Vec::new() };
    loop {
        let connection = match opened.take() {
            Some(connection) => Some(connection),
            None => dispatcher.reconnect().await,
        };
        let Some(connection) = connection else { break };
        *link.connection.lock() = Some(connection.clone());
        let healthy = dispatcher.serve(connection).await;
        link.queue.lock().solo.lose_connection();
        *link.connection.lock() = None;
        if healthy {
            break;
        }
    }
    let mut queue = link.queue.lock();
    queue.ended = true;
    let flushed = queue.jobs.is_empty() && queue.solo.is_idle() && dispatcher.parked.is_empty();
    let unsent = (mem::take(&mut queue.jobs), queue.solo.adopt().collect::<Vec<_>>());
    // Dropping a job can queue a release, so never under the lock.
    drop(queue);
    drop(unsent);
    link.flushed.send_replace(Some(flushed));
}

impl<'a> Dispatcher<'a> {
    /// Probes until Redis works. `None` if the link closes first.
    async fn reconnect(&mut self) -> Option<Connection> {
        let (link, mut pause) = (self.link, FIRST_PAUSE);
        loop {
            let closing = self.is_closed();
            if closing && self.parked.is_empty() && link.queue.lock().jobs.is_empty() {
                return None;
            }
            let mut attempt = pin!(link.connect());
            let result = match tokio::time::timeout(link.settings.timeout, &mut attempt).await {
                Ok(result) => result,
                Err(_) => {
                    self.open_breaker(unavailable(&timed_out(link.settings.timeout)));
                    attempt.await
                }
            };
            match result {
                Ok(connection) => return Some(connection),
                Err(_) if closing => return None,
                Err(error) => self.open_breaker(error),
            }
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Returns false when the connection has failed, and true when the link is closed and drained.
    async fn serve(&mut self, connection: Connection) -> bool {
        let link = self.link;
        // Redis may have restarted, so leases go back in before anything new is decided.
        self.next_renewal = Instant::now();
        self.requeue();
        let (mut calls, mut healthy) = (Calls::new(), true);
        while self.send_renewals(&connection, &calls) {}
        if link.queue.lock().outage.take().is_some() {
            link.health.recovered();
        }

        let period = HEARTBEAT.min(link.settings.lease_ttl / 6);
        let mut ticks = interval(period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let least_room = if link.endpoint.is_cluster() { MAX_IN_FLIGHT } else { IN_FLIGHT };
        let mut room = least_room;
        let mut upkeep = FuturesUnordered::new();
        loop {
            link.queue.lock().solo.adopt().for_each(|call| calls.push(call));
            if healthy && calls.len() < room {
                self.send_renewals(&connection, &calls);
                self.send_batch(&connection, &calls, 1);
            }
            while healthy
                && calls.len() < room.max(IN_FLIGHT_FULL)
                && self.send_batch(&connection, &calls, if calls.len() < room { 1 } else { BATCH })
            {
            }
            let ends = calls.is_empty() && (!healthy || self.is_drained());
            match &mut link.queue.lock().solo {
                // A Cluster call can take several steps, which must not wait for a caller's polls.
                solo if calls.is_empty() && !ends && !link.endpoint.is_cluster() => {
                    solo.offer(&connection)
                }
                solo => solo.withdraw(),
            }
            if ends {
                return healthy;
            }
            let result = tokio::select! {
                biased;
                Some(result) = calls.next() => result,
                _ = ticks.tick(), if healthy => {
                    self.requeue();
                    self.review_health();
                    link.refusals.sweep(link.time.local());
                    if upkeep.is_empty() {
                        upkeep.push(round_trip::heartbeat(link, connection.clone()));
                    }
                    continue;
                }
                () = link.has_work.notified() => continue,
                Some(result) = upkeep.next(), if !upkeep.is_empty() => match result {
                    Ok((round_trip, node_is_back)) => {
                        room = (round_trip.as_millis() as usize).clamp(least_room, MAX_IN_FLIGHT);
                        if node_is_back {
                            self.next_renewal = Instant::now();
                            self.requeue();
                            while self.send_renewals(&connection, &calls) {}
                        }
                        continue;
                    }
                    Err(error) => Err(Failed { jobs: Vec::new(), error }),
                },
            };
            if let Err(Failed { jobs, error }) = result {
                healthy &= self.recover(jobs, &error);
            }
        }
    }

    /// Sends nothing unless `least` jobs wait, and says whether it sent.
    fn send_batch(&self, connection: &Connection, calls: &Calls<'a>, least: usize) -> bool {
        let mut queue = self.link.queue.lock();
        if queue.jobs.len() < least {
            return false;
        }
        queue.solo.withdraw();
        let mut count = queue.jobs.len().min(BATCH);
        while count < queue.jobs.len().min(MAX_BATCH) && queue.jobs[count - 1].joins_next {
            count += 1;
        }
        let mut jobs: Vec<Job> = queue.jobs.drain(..count).collect();
        drop(queue);
        let now = Instant::now();
        jobs.retain(|job| !job.is_abandoned(now));
        self.send(jobs, connection, calls);
        true
    }

    /// Sends one batch of those that are due, and says whether any were.
    fn send_renewals(&mut self, connection: &Connection, calls: &Calls<'a>) -> bool {
        if self.renewals.is_empty() {
            return false;
        }
        // Or a lone caller's release could get ahead of these.
        self.link.queue.lock().solo.withdraw();
        let mut jobs = Vec::new();
        // A lease that is still held now has no release queued yet, so this cannot overtake one.
        while jobs.len() < BATCH
            && let Some(slot) = self.renewals.pop()
        {
            if self.link.leases.is_held(&slot) {
                jobs.push(Job::unattended(Work::Renew(slot), Instant::now()));
            }
        }
        let any = !jobs.is_empty();
        self.send(jobs, connection, calls);
        any
    }

    fn send(&self, jobs: Vec<Job>, connection: &Connection, calls: &Calls<'a>) {
        let send = |jobs| calls.push(round_trip::run(self.link, connection.clone(), jobs).boxed());
        if self.link.endpoint.is_cluster() {
            let mut by_slot = ahash::AHashMap::<String, Vec<Job>>::new();
            for job in jobs {
                by_slot
                    .entry(format::hash_tag(job.work.key_name()).to_owned())
                    .or_default()
                    .push(job);
            }
            by_slot.into_iter().for_each(|(_, jobs)| send(jobs));
        } else if !jobs.is_empty() {
            send(jobs);
        }
    }

    /// Deals with a failed call, and says whether the connection is still of use.
    fn recover(&mut self, jobs: Vec<Job>, error: &RedisError) -> bool {
        let (link, trouble, failure) = (self.link, Trouble::of(error), unavailable(error));
        let keeps_connection = trouble == Trouble::Rejected || link.endpoint.is_cluster();
        if keeps_connection {
            link.health.failed(&failure);
            #[cfg(feature = "redis-cluster")]
            if let Some(job) = jobs.first().filter(|_| trouble != Trouble::Rejected) {
                link.nodes.mark_down(job.work.key_name());
            }
        } else if matches!(trouble, Trouble::Silent | Trouble::Unwell)
            || jobs.iter().any(|job| job.resent)
        {
            self.open_breaker(failure.clone());
        }

        // An idle connection is often found dead only by using it, so each job gets a second try.
        let resends = !keeps_connection && link.queue.lock().outage.is_none();
        let mut again = Vec::new();
        for job in jobs {
            if resends && job.may_go_again(trouble) {
                again.push(Job { resent: true, ..job });
            } else {
                self.give_up(job, &failure);
            }
        }
        // Behind the jobs of an earlier failed call, and ahead of those never sent.
        let mut queue = link.queue.lock();
        let position = queue.jobs.iter().take_while(|job| job.resent).count();
        let rest = queue.jobs.split_off(position);
        queue.jobs.extend(again.into_iter().chain(rest));
        keeps_connection
    }

    fn open_breaker(&mut self, error: StoreError) {
        let mut queue = self.link.queue.lock();
        queue.outage = Some(error.clone());
        let waiting = mem::take(&mut queue.jobs);
        drop(queue);
        self.link.health.failed(&error);
        for job in waiting {
            self.give_up(job, &error);
        }
        let now = Instant::now();
        self.parked.retain(|job| job.deadline > now);
    }

    fn give_up(&mut self, job: Job, error: &StoreError) {
        match &job.work {
            Work::Release(_) if job.reply.is_none() => {
                self.parked.push(Job { resent: false, ..job })
            }
            _ => job.fail(error.clone()),
        }
    }

    /// Puts the parked releases at the front of the queue, and notes the renewals that are due.
    fn requeue(&mut self) {
        let (link, now) = (self.link, Instant::now());
        self.parked
            .retain(|job| !matches!(&job.work, Work::Release(slot) if link.leases.is_held(slot)));
        let mut queue = link.queue.lock();
        self.parked.drain(..).for_each(|job| queue.jobs.push_front(job));
        drop(queue);
        if now >= self.next_renewal {
            self.next_renewal = now + link.settings.lease_ttl / 4;
            self.renewals = link.leases.all();
        }
    }

    fn review_health(&self) {
        #[cfg(feature = "redis-cluster")]
        if self.link.nodes.any_is_down() {
            return;
        }
        self.link.health.recover_if_quiet();
    }

    fn is_closed(&self) -> bool {
        self.link.queue.lock().closed
    }

    fn is_drained(&self) -> bool {
        let queue = self.link.queue.lock();
        queue.closed && queue.jobs.is_empty() && queue.solo.is_idle()
    }
}
