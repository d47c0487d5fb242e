//! Tells an operator who is being limited, in at most one line a minute.
//!
//! A timer writes the line, so a burst is reported though no request follows it. It runs only while
//! there is something to report.

mod frequent;
mod tally;

use std::{
    mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    time::{Instant, sleep_until},
};
use tracing::{Dispatch, Level, dispatcher};

use self::tally::Tally;
use crate::store::Refusal;

const INTERVAL: Duration = Duration::from_secs(60);
/// After a quiet minute: soon enough to watch, and late enough to count the burst.
const FIRST_DELAY: Duration = Duration::from_secs(1);
const SHARDS: usize = 16;

#[derive(Default)]
pub(super) struct Summary {
    /// By thread and not by key, since a flood is often one key on every thread.
    shards: OnceLock<Box<[Shard; SHARDS]>>,
    schedule: Mutex<Schedule>,
}

/// Aligned to keep neighbouring locks out of each other's cache lines.
#[derive(Default)]
#[repr(align(128))]
struct Shard(Mutex<Tally>);

#[derive(Default)]
struct Schedule {
    is_timer_set: bool,
    last_line: Option<Instant>,
    /// Set once a runtime has dropped the timer's task: it has no timers, or has shut down.
    needs_thread: bool,
}

impl Summary {
    pub(super) fn count(self: &Arc<Self>, refusal: &Refusal) {
        if !tracing::enabled!(Level::INFO) {
            return;
        }
        let mut tally = self.shards.get_or_init(Box::default)[shard_of_thread()].0.lock();
        let is_first = tally.refused == 0;
        tally.add(refusal);
        drop(tally);
        if is_first {
            self.set_timer(dispatcher::get_default(Dispatch::clone));
        }
    }

    fn set_timer(self: &Arc<Self>, subscriber: Dispatch) {
        let mut schedule = self.schedule.lock();
        if mem::replace(&mut schedule.is_timer_set, true) {
            return;
        }
        let soonest = Instant::now() + FIRST_DELAY;
        let due = schedule.last_line.map_or(soonest, |last| soonest.max(last + INTERVAL));
        let runtime = Handle::try_current().ok().filter(|_| !schedule.needs_thread);
        drop(schedule);

        let line = PendingLine { summary: self.clone(), subscriber, due };
        match runtime {
            Some(runtime) => drop(runtime.spawn(Task(Some(line)).run())),
            None => line.write_from_thread(),
        }
    }

    /// Empties the shards, for a line that is written now. `None` if they hold nothing.
    fn take(&self) -> Option<Vec<Tally>> {
        // Locked throughout, so that a refusal in an emptied shard sets the next timer.
        let mut schedule = self.schedule.lock();
        schedule.is_timer_set = false;
        let tallies: Vec<_> =
            self.shards.get()?.iter().map(|shard| mem::take(&mut *shard.0.lock())).collect();
        if tallies.iter().all(|tally| tally.refused == 0) {
            return None;
        }
        schedule.last_line = Some(Instant::now());
        Some(tallies)
    }
}

struct PendingLine {
    summary: Arc<Summary>,
    /// The refused request's subscriber, which need not be the global one.
    subscriber: Dispatch,
    due: Instant,
}

impl PendingLine {
    fn write(self) {
        if let Some(tallies) = self.summary.take() {
            dispatcher::with_default(&self.subscriber, || tally::log(&tallies));
        }
    }

    fn write_from_thread(self) {
        let summary = self.summary.clone();
        let wait = self.due.saturating_duration_since(Instant::now());
        let spawned = thread::Builder::new().name("tower-quota".into()).spawn(move || {
            thread::sleep(wait);
            self.write();
        });
        if spawned.is_err() {
            // These counts are lost, so that the next refusal tries again.
            summary.take();
        }
    }
}

/// Hands its line to a thread if the runtime drops it, since the layer may outlive the runtime.
struct Task(Option<PendingLine>);

impl Task {
    async fn run(mut self) {
        if let Some(line) = &self.0 {
            sleep_until(line.due).await;
        }
        if let Some(line) = self.0.take() {
            line.write();
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(line) = self.0.take() {
            line.summary.schedule.lock().needs_thread = true;
            line.write_from_thread();
        }
    }
}

fn shard_of_thread() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = THREADS.fetch_add(1, Relaxed) % SHARDS);
    SHARD.with(|shard| *shard)
}
