//! Lines of waiters, served in order of arrival. Only the first in a line asks the store.

use std::{
    collections::{BTreeMap, HashMap},
    hash::Hash,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

/// Gives up this node's place in a fleet's line.
pub(crate) type Leave = Arc<dyn Fn() + Send + Sync>;

pub(crate) struct Lines<Id> {
    max_in_line: usize,
    max_in_all: usize,
    issued: AtomicU64,
    state: Mutex<State<Id>>,
}

struct State<Id> {
    lines: HashMap<Id, Line>,
    waiting: usize,
}

#[derive(Default)]
struct Line {
    /// Each waiter's position, and the signal that its turn has come.
    waiters: BTreeMap<Position, Option<oneshot::Sender<()>>>,
    /// The node's place belongs to the line, so that it outlasts a first waiter who gives up.
    leave: Option<Leave>,
}

/// Says who came first, for a waiter that learns only later whether it must join a line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Position {
    arrived: Ticket,
    joined: Ticket,
}

/// A place in a line, given up on drop.
pub(crate) struct Place<Id: Hash + Eq> {
    lines: Arc<Lines<Id>>,
    pub line: Id,
    position: Position,
    /// `None` once it is first.
    turn: Option<oneshot::Receiver<()>>,
}

impl<Id: Hash + Eq + Clone> Lines<Id> {
    pub(crate) fn new(max_in_line: usize, max_in_all: usize) -> Arc<Self> {
        let state = State { lines: HashMap::new(), waiting: 0 };
        Arc::new(Self {
            max_in_line,
            max_in_all,
            issued: AtomicU64::new(0),
            state: Mutex::new(state),
        })
    }

    /// For waiters that their callers bound.
    pub(super) fn unbounded() -> Arc<Self> {
        Self::new(usize::MAX, usize::MAX)
    }

    /// The first of `ids` that has a line.
    pub(crate) fn find<'a>(&self, mut ids: impl Iterator<Item = &'a Id>) -> Option<&'a Id> {
        let state = self.state.lock();
        ids.find(|id| state.lines.contains_key(id))
    }

    pub(crate) fn ticket(&self) -> Ticket {
        Ticket(self.issued.fetch_add(1, Relaxed))
    }

    /// Goes before those who `arrived` later, but for the first, who may be asking the store.
    /// `None` if there is no room.
    pub(crate) fn join(self: &Arc<Self>, line: &Id, arrived: Ticket) -> Option<Place<Id>> {
        let mut state = self.state.lock();
        let length = state.lines.get(line).map_or(0, |line| line.waiters.len());
        if length >= self.max_in_line || state.waiting >= self.max_in_all {
            return None;
        }
        state.waiting += 1;
        let waiters = &mut state.lines.entry(line.clone()).or_default().waiters;
        let arrived = waiters.keys().next().map_or(arrived, |first| first.arrived.max(arrived));
        let position = Position { arrived, joined: self.ticket() };
        let (signal, turn) = (length > 0).then(oneshot::channel).unzip();
        waiters.insert(position, signal);
        Some(Place { lines: self.clone(), line: line.clone(), position, turn })
    }
}

impl<Id: Hash + Eq> Place<Id> {
    /// Whether it was first from the start, or [`reach_front`](Self::reach_front) has been awaited.
    pub(crate) fn is_first(&self) -> bool {
        self.turn.is_none()
    }

    /// Takes note of an attempt's answer. `leave` is called if the line empties before the next.
    pub(crate) fn on_empty(&self, leave: Option<Leave>) {
        if let Some(line) = self.lines.state.lock().lines.get_mut(&self.line) {
            line.leave = leave;
        }
    }

    /// Returns false if the deadline comes first.
    pub(crate) async fn reach_front(&mut self, deadline: Instant) -> bool {
        match self.turn.take() {
            Some(turn) => timeout_at(deadline, turn).await.is_ok(),
            None => true,
        }
    }
}

impl<Id: Hash + Eq> Drop for Place<Id> {
    fn drop(&mut self) {
        let mut state = self.lines.state.lock();
        state.waiting -= 1;
        let Some(line) = state.lines.get_mut(&self.line) else { return };
        line.waiters.remove(&self.position);
        if let Some(mut first) = line.waiters.first_entry() {
            // Dropping its signal is what wakes the new first waiter.
            *first.get_mut() = None;
        } else if let Some(Line { leave: Some(leave), .. }) = state.lines.remove(&self.line) {
            leave();
        }
    }
}
