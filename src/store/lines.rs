//! Lines of waiters, served in order of arrival. Only the first in a line asks the store.

use std::{
    collections::{BTreeMap, HashMap},
    hash::Hash,
    sync::Arc,
};

use parking_lot::Mutex;
use tokio::{
    sync::oneshot,
    time::{Instant, timeout_at},
};

pub(crate) struct Lines<Id> {
    max_in_line: usize,
    max_in_all: usize,
    state: Mutex<State<Id>>,
}

struct State<Id> {
    /// Each waiter's number, and the signal that its turn has come.
    lines: HashMap<Id, BTreeMap<u64, Option<oneshot::Sender<()>>>>,
    waiting: usize,
    issued: u64,
}

/// A place in a line, given up on drop.
pub(crate) struct Place<Id: Hash + Eq> {
    lines: Arc<Lines<Id>>,
    pub line: Id,
    number: u64,
    /// `None` once it is first.
    turn: Option<oneshot::Receiver<()>>,
}

impl<Id: Hash + Eq + Clone> Lines<Id> {
    pub(crate) fn new(max_in_line: usize, max_in_all: usize) -> Arc<Self> {
        let state = State { lines: HashMap::new(), waiting: 0, issued: 0 };
        Arc::new(Self { max_in_line, max_in_all, state: Mutex::new(state) })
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

    /// `None` if there is no room.
    pub(crate) fn join(self: &Arc<Self>, line: &Id) -> Option<Place<Id>> {
        let mut state = self.state.lock();
        let ahead = state.lines.get(line).map_or(0, BTreeMap::len);
        if ahead >= self.max_in_line || state.waiting >= self.max_in_all {
            return None;
        }
        let (signal, turn) = (ahead > 0).then(oneshot::channel).unzip();
        let number = state.issued;
        state.issued += 1;
        state.waiting += 1;
        state.lines.entry(line.clone()).or_default().insert(number, signal);
        Some(Place { lines: self.clone(), line: line.clone(), number, turn })
    }
}

impl<Id: Hash + Eq> Place<Id> {
    /// Whether it was first from the start, or [`reach_front`](Self::reach_front) has been awaited.
    pub(crate) fn is_first(&self) -> bool {
        self.turn.is_none()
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
        line.remove(&self.number);
        match line.first_entry() {
            // Dropping its signal is what wakes the new first waiter.
            Some(mut first) => *first.get_mut() = None,
            None => drop(state.lines.remove(&self.line)),
        }
    }
}
