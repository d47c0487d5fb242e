//! What callers and the background task share: the queue and the circuit breaker.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, oneshot, watch},
    time::{Instant, timeout, timeout_at},
};

use super::{
    builder::Settings,
    connection::{self, Connection, Trouble},
    dispatcher,
    endpoint::Endpoint,
    failure::Fallbacks,
    format,
    health::Health,
    job::{Job, Outcome, Slot, Subject, Work},
    leases::Leases,
    program::{self, Setting},
    refusals::Refusals,
    solo::{self, Solo},
    time::Time,
};
use crate::store::{StoreError, StoreErrorKind, wakeups::Wakeups};

pub(super) struct Link {
    pub endpoint: Endpoint,
    pub settings: Settings,
    pub time: Time,
    pub health: Health,
    pub fallbacks: Fallbacks,
    pub leases: Leases,
    pub refusals: Refusals,
    pub wakeups: Arc<Wakeups>,
    #[cfg(feature = "redis-cluster")]
    pub nodes: super::cluster::Nodes,
    pub queue: Mutex<Queue>,
    pub has_work: Notify,
    /// For commands that are not jobs.
    pub connection: Mutex<Option<Connection>>,
    running: AtomicBool,
    /// Set when the task has ended, to whether it sent everything.
    pub flushed: watch::Sender<Option<bool>>,
}

#[derive(Default)]
pub(super) struct Queue {
    pub jobs: VecDeque<Job>,
    /// While set, the breaker is open and calls fail at once with this.
    pub outage: Option<StoreError>,
    pub closed: bool,
    /// Whether the task has sent the last that it will.
    pub ended: bool,
    pub solo: Solo,
}

/// The caller's end of a job.
pub(super) struct Pending {
    pub receiver: oneshot::Receiver<Outcome>,
    /// What [`Link::enqueue`] said: whether it is up to this caller to get the job sent.
    pub leads: bool,
}

impl Pending {
    pub(super) async fn outcome(self, link: &Arc<Link>, deadline: Instant) -> Outcome {
        let Self { mut receiver, leads } = self;
        let answer = async {
            if leads && receiver.is_empty() {
                solo::send_or_wake(link).await;
            }
            (&mut receiver).await
        };
        match timeout_at(deadline, answer).await {
            Ok(Ok(outcome)) => outcome,
            _ => Err(StoreError::new(StoreErrorKind::Unavailable, "Redis did not answer in time")),
        }
    }
}

impl Link {
    pub(super) fn new(endpoint: Endpoint, settings: Settings) -> Arc<Self> {
        Arc::new(Self {
            endpoint,
            time: Time::new(settings.time.clone()),
            settings,
            health: Health::default(),
            fallbacks: Fallbacks::default(),
            leases: Leases::new(),
            refusals: Refusals::default(),
            wakeups: Wakeups::new(),
            #[cfg(feature = "redis-cluster")]
            nodes: Default::default(),
            queue: Mutex::default(),
            has_work: Notify::new(),
            connection: Mutex::default(),
            running: AtomicBool::new(false),
            flushed: watch::Sender::new(None),
        })
    }

    /// The deadline of a call that starts now.
    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.settings.timeout
    }

    pub(super) fn job(&self, work: Work) -> (Job, Pending) {
        let ((reply, receiver), deadline) = (oneshot::channel(), self.deadline());
        (
            Job { reply: Some(reply), ..Job::unattended(work, deadline) },
            Pending { receiver, leads: false },
        )
    }

    pub(super) fn call(self: &Arc<Self>, work: Work) -> Pending {
        self.announce(&work);
        let (job, pending) = self.job(work);
        self.push([job]);
        pending
    }

    /// Queues callers' jobs and has them sent, whether or not anyone awaits them.
    pub(super) fn push(self: &Arc<Self>, jobs: impl IntoIterator<Item = Job>) {
        self.enqueue(jobs);
        self.has_work.notify_one();
    }

    /// Queues callers' jobs together, and fails at once those that cannot be sent.
    ///
    /// Returns true if a job is alone in the queue. The task is not woken for that one.
    pub(super) fn enqueue(self: &Arc<Self>, jobs: impl IntoIterator<Item = Job>) -> bool {
        self.start(None);
        let mut queue = self.queue.lock();
        let mut rejected = Vec::new();
        for job in jobs {
            match self.obstacle(&queue, &job) {
                Some(error) => rejected.push((job, error)),
                None => queue.jobs.push_back(job),
            }
        }
        let waiting = queue.jobs.len();
        // Dropping a job can queue a release, so never under the lock.
        drop(queue);
        rejected.into_iter().for_each(|(job, error)| job.fail(error));
        // Once woken, the task takes all that it has room for.
        if waiting == 2 || (waiting > 0 && waiting.is_multiple_of(dispatcher::BATCH)) {
            self.has_work.notify_one();
        }
        waiting == 1
    }

    fn obstacle(&self, queue: &Queue, _job: &Job) -> Option<StoreError> {
        #[cfg(feature = "redis-cluster")]
        if self.nodes.is_down(_job.work.key_name()) {
            return Some(StoreError::new(
                StoreErrorKind::Unavailable,
                "the key's Redis Cluster node is down",
            ));
        }
        if queue.closed {
            Some(StoreError::new(StoreErrorKind::Unavailable, "the Redis connection was shut down"))
        } else if queue.jobs.len() >= self.settings.max_queue {
            Some(StoreError::new(StoreErrorKind::Full, "too many calls are waiting for Redis"))
        } else {
            queue.outage.clone()
        }
    }

    /// Queues the clean-up of an earlier job, which the bound on those already covers.
    pub(super) fn push_own(&self, job: Job) {
        self.queue.lock().jobs.push_back(job);
        self.has_work.notify_one();
    }

    /// A release is worth sending until the lease would have ended anyway.
    pub(super) fn release(&self, slot: Slot) {
        self.refusals.note_correction(format::state_of(&slot.set));
        self.push_own(Job::unattended(
            Work::Release(slot),
            Instant::now() + self.settings.lease_ttl,
        ));
    }

    /// Tells waiters and the memory of refusals that `work` may free quota.
    pub(super) fn announce(&self, work: &Work) {
        match work {
            Work::Adjust { subject: Subject { key, name, .. }, .. }
            | Work::Forget { key, name } => {
                self.wakeups.wake(key);
                self.refusals.note_correction(name);
            }
            Work::Release(slot) => {
                self.wakeups.wake(&slot.key);
                self.refusals.note_correction(format::state_of(&slot.set));
            }
            Work::Decide(_) | Work::Renew(_) | Work::Probe(_) => {}
        }
    }

    /// Spawns the task unless it is running. It starts again if its runtime has gone.
    pub(super) fn start(self: &Arc<Self>, connection: Option<Connection>) {
        struct Running(Arc<Link>);
        impl Drop for Running {
            fn drop(&mut self) {
                self.0.running.store(false, SeqCst);
            }
        }

        if !self.running.load(SeqCst)
            && self.flushed.borrow().is_none()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !self.running.swap(true, SeqCst)
        {
            let running = Running(self.clone());
            runtime.spawn(async move {
                dispatcher::run(&running.0, connection).await;
                drop(running)
            });
        }
    }

    /// Opens a connection and proves that scripts can write through it.
    pub(super) async fn connect(&self) -> Result<Connection, StoreError> {
        let Settings { prefix, timeout, connect_timeout, .. } = &self.settings;
        let attempt = async {
            let mut connection = self.endpoint.open(*connect_timeout.max(timeout)).await?;
            #[cfg(feature = "redis-cluster")]
            if self.endpoint.is_cluster() {
                self.nodes.refresh(&mut connection).await?;
            }
            connection.timeout = *timeout;
            // In Cluster the other nodes are still of use, and the heartbeat tries again.
            let usable = |error: &redis::RedisError| {
                self.endpoint.is_cluster() && Trouble::of(error) != Trouble::Rejected
            };
            match self.time.synchronize(&mut connection, &format::own_key(prefix, "clock")).await {
                Err(error) if !usable(&error) => return Err(error),
                _ => {}
            }
            let probe =
                Job::unattended(Work::Probe(format::own_key(prefix, "probe")), Instant::now());
            match connection.run(&program::encode(&[probe], &self.setting()).0).await {
                Err(error) if !usable(&error) => Err(error),
                _ => Ok(connection),
            }
        };
        connection::within(*connect_timeout, attempt).await.map_err(|error| {
            let in_script =
                Trouble::of(&error) == Trouble::Rejected && error.to_string().contains("script");
            let hint = if in_script {
                " (if the server refuses TIME, use `RedisBuilder::client_clock`)"
            } else {
                ""
            };
            StoreError::new(StoreErrorKind::Unavailable, format!("cannot use Redis: {error}{hint}"))
        })
    }

    pub(super) fn setting(&self) -> Setting {
        Setting {
            now: self.time.for_script(),
            lease_ms: self.settings.lease_ttl.as_millis() as u64,
            margin_ms: self.time.margin_ms(),
        }
    }

    pub(super) fn close(&self) {
        self.queue.lock().closed = true;
        self.has_work.notify_one();
    }

    pub(super) async fn shutdown(self: &Arc<Self>) -> Result<(), StoreError> {
        self.close();
        self.start(None);
        let mut flushed = self.flushed.subscribe();
        let patience = self.settings.connect_timeout + 2 * self.settings.timeout;
        match timeout(patience, flushed.wait_for(Option::is_some)).await {
            Ok(Ok(flushed)) if *flushed == Some(true) => Ok(()),
            _ => Err(StoreError::new(
                StoreErrorKind::Unavailable,
                "some releases did not reach Redis",
            )),
        }
    }
}

pub(super) fn unavailable(error: &redis::RedisError) -> StoreError {
    StoreError::new(StoreErrorKind::Unavailable, format!("Redis failed: {error}"))
}
