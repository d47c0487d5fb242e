//! The background task: keeps a connection, sends what is waiting, and recovers from failures.

use std::{mem, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use redis::RedisError;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep};

use super::{
    connection::{Connection, Trouble, timed_out},
    format,
    job::{Job, Work},
    link::{Link, unavailable},
    round_trip::{self, Failed},
};
use crate::store::StoreError;

/// Jobs in one script call. Redis serves nobody else while it runs.
const BATCH: usize = 128;
/// How far an explicit batch may stretch a call.
const MAX_BATCH: usize = 3 * BATCH;
/// With two calls under way, Redis works on one while we prepare or deliver the other.
const IN_FLIGHT: usize = 2;
/// In Cluster each call carries the jobs of only one slot.
const IN_FLIGHT_CLUSTER: usize = 1_024;
const HEARTBEAT: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

type Calls<'a> = FuturesUnordered<BoxFuture<'a, Result<(), Failed>>>;

struct Dispatcher<'a> {
    link: &'a Arc<Link>,
    /// Releases that failed, to be tried again.
    parked: Vec<Job>,
    next_renewal: Instant,
    rejection_logged: bool,
}

pub(super) async fn run(link: &Arc<Link>, mut opened: Option<Connection>) {
    let mut dispatcher = Dispatcher {
        link,
        parked: Vec::new(),
        next_renewal: Instant::now(),
        rejection_logged: false,
    };
    loop {
        let connection = match opened.take() {
            Some(connection) => Some(connection),
            None => dispatcher.reconnect().await,
        };
        let Some(connection) = connection else { break };
        *link.connection.lock() = Some(connection.clone());
        let healthy = dispatcher.serve(connection).await;
        *link.connection.lock() = None;
        if healthy {
            break;
        }
    }
    let unsent = mem::take(&mut link.queue.lock().jobs);
    link.flushed.send_replace(Some(unsent.is_empty() && dispatcher.parked.is_empty()));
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
        if link.queue.lock().outage.take().is_some() {
            tracing::info!("Redis is back");
        }

        let period = HEARTBEAT.min(link.settings.lease_ttl / 6);
        let mut ticks = interval_at(Instant::now() + period, period);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut calls, mut healthy) = (Calls::new(), true);
        let room = if link.endpoint.is_cluster() { IN_FLIGHT_CLUSTER } else { IN_FLIGHT };
        let mut upkeep = FuturesUnordered::new();
        loop {
            while healthy && calls.len() < room && self.send_batch(&connection, &calls) {}
            if calls.is_empty() && (!healthy || self.is_drained()) {
                return healthy;
            }
            let result = tokio::select! {
                biased;
                Some(result) = calls.next() => result,
                _ = ticks.tick(), if healthy => {
                    self.requeue();
                    link.refusals.sweep(link.time.local());
                    if upkeep.is_empty() {
                        upkeep.push(round_trip::heartbeat(link, connection.clone()));
                    }
                    continue;
                }
                () = link.has_work.notified() => continue,
                Some(result) = upkeep.next() => match result {
                    Ok(false) => continue,
                    Ok(true) => {
                        self.next_renewal = Instant::now();
                        self.requeue();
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

    /// Whether there was anything to send.
    fn send_batch(&self, connection: &Connection, calls: &Calls<'a>) -> bool {
        let mut queue = self.link.queue.lock();
        if queue.jobs.is_empty() {
            return false;
        }
        let mut count = queue.jobs.len().min(BATCH);
        while count < queue.jobs.len().min(MAX_BATCH) && queue.jobs[count - 1].joins_next {
            count += 1;
        }
        let mut jobs: Vec<Job> = queue.jobs.drain(..count).collect();
        drop(queue);
        let now = Instant::now();
        jobs.retain(|job| !job.is_abandoned(now));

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
        true
    }

    /// Deals with a failed call, and says whether the connection is still of use.
    fn recover(&mut self, jobs: Vec<Job>, error: &RedisError) -> bool {
        let (link, trouble, failure) = (self.link, Trouble::of(error), unavailable(error));
        let keeps_connection = trouble == Trouble::Rejected || link.endpoint.is_cluster();
        if trouble == Trouble::Rejected {
            if !mem::replace(&mut self.rejection_logged, true) {
                tracing::warn!(%error, "Redis rejected a call; the failure policy answered it");
            }
        } else if keeps_connection {
            #[cfg(feature = "redis-cluster")]
            if jobs.first().is_some_and(|job| link.nodes.mark_down(job.work.key_name())) {
                tracing::warn!(%error, "a Redis Cluster node is unavailable; the failure policy answers for its keys");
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
            if resends && (trouble == Trouble::Demoted || !job.work.frees_quota()) {
                again.push(Job { resent: true, ..job });
            } else {
                self.give_up(job, &failure, true);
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
        let (was_closed, waiting) =
            (queue.outage.replace(error.clone()).is_none(), mem::take(&mut queue.jobs));
        drop(queue);
        if was_closed {
            tracing::warn!(%error, "Redis is unavailable; the failure policy answers until it is back");
        }
        for job in waiting {
            let sent = job.resent;
            self.give_up(job, &error, sent);
        }
        let now = Instant::now();
        self.parked.retain(|job| job.deadline > now);
    }

    /// Fails a job, keeping any release that it is, or that it needs if it may have run.
    fn give_up(&mut self, job: Job, error: &StoreError, may_have_run: bool) {
        let deadline = Instant::now() + self.link.settings.lease_ttl;
        match &job.work {
            Work::Release(_) if job.reply.is_none() => {
                return self.parked.push(Job { resent: false, ..job });
            }
            Work::Decide(question)
                if may_have_run && question.lease.as_ref().is_some_and(|lease| !lease.chosen) =>
            {
                self.parked.extend(
                    question.slots().map(|slot| Job::unattended(Work::Release(slot), deadline)),
                );
            }
            _ => {}
        }
        job.fail(error.clone());
    }

    /// Puts the parked releases, and the renewals if they are due, at the front of the queue.
    fn requeue(&mut self) {
        let (link, now) = (self.link, Instant::now());
        self.parked
            .retain(|job| !matches!(&job.work, Work::Release(slot) if link.leases.is_held(slot)));
        let mut queue = link.queue.lock();
        self.parked.drain(..).for_each(|job| queue.jobs.push_front(job));
        drop(queue);
        if now >= self.next_renewal {
            self.next_renewal = now + link.settings.lease_ttl / 4;
            link.leases.renew(|slots| {
                let mut queue = link.queue.lock();
                for slot in slots {
                    queue.jobs.push_front(Job::unattended(
                        Work::Renew(slot),
                        now + link.settings.lease_ttl,
                    ));
                }
            });
        }
    }

    fn is_closed(&self) -> bool {
        self.link.queue.lock().closed
    }

    fn is_drained(&self) -> bool {
        let queue = self.link.queue.lock();
        queue.closed && queue.jobs.is_empty()
    }
}
