//! Limits, prepared for a store.

use std::{cell::RefCell, fmt, sync::Arc};

use crate::{
    algorithm::Algorithm,
    key::value::Escaped,
    limit::{Kind, Limit, amount::UNIT},
};

/// One or more limits that pass or fail together.
///
/// Whatever takes limits accepts a [`Limit`], an array or a `Vec`, and converts it to this.
/// Converting allocates and cloning does not, so build a plan's limits once.
///
/// A key's usage belongs to a limit's name or, without one, to its position. An empty set allows
/// everything.
#[derive(Clone)]
pub struct Limits(Arc<[Arc<Rule>]>);

/// A limit together with the identity that its state is kept under.
#[derive(Debug)]
pub(crate) struct Rule {
    /// Part of the Redis storage format. Slots never share an id with a rate.
    pub id: Box<str>,
    /// The name in headers and errors.
    pub label: Arc<str>,
    pub limit: Limit,
    pub algorithm: Option<Algorithm>,
    #[cfg(feature = "redis")]
    stored_head: std::sync::OnceLock<String>,
}

impl Limits {
    /// The limits, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Limit> {
        self.0.iter().map(|rule| &rule.limit)
    }

    #[inline(always)]
    pub(crate) fn rules(&self) -> &[Arc<Rule>] {
        &self.0
    }

    /// False if every limit is unlimited or zero.
    #[cfg(feature = "redis")]
    pub(super) fn has_state(&self) -> bool {
        self.0.iter().any(|rule| rule.algorithm.is_some())
    }

    /// Labels unnamed limits `clause.position`, to tell them from those of the layer's own key.
    pub(crate) fn in_clause(&self, clause: u8) -> Self {
        Self::prepare(self.iter().cloned(), &format!("{clause}."))
    }

    fn prepare(limits: impl Iterator<Item = Limit>, label_prefix: &str) -> Self {
        let mut rules: Vec<Arc<Rule>> = Vec::new();
        for (position, limit) in limits.enumerate() {
            let class = if matches!(limit.kind, Kind::Concurrent { .. }) { "s" } else { "r" };
            let repeated = rules.iter().any(|rule| rule.limit.name == limit.name);
            let id = match limit.name() {
                Some(name) if !repeated => format!("{class}:{}", Escaped(name.as_bytes(), b"")),
                _ => format!("{class}{position}"),
            };
            let label =
                limit.name.clone().unwrap_or_else(|| format!("{label_prefix}{position}").into());
            rules.push(Rule::new(id.into(), label, limit));
        }
        Self(rules.into())
    }
}

impl Rule {
    pub(super) fn new(id: Box<str>, label: Arc<str>, limit: Limit) -> Arc<Self> {
        Arc::new(Self {
            id,
            label,
            algorithm: Algorithm::of(limit.kind),
            limit,
            #[cfg(feature = "redis")]
            stored_head: std::sync::OnceLock::new(),
        })
    }

    /// How Redis spells this rule; empty if it has no state.
    #[cfg(feature = "redis")]
    pub(super) fn stored_head(&self) -> &str {
        self.stored_head.get_or_init(|| {
            self.algorithm.iter().map(|algorithm| super::redis::head(&self.id, algorithm)).collect()
        })
    }

    /// Whether a pass takes a slot, which it cannot under a limit of zero.
    pub(super) fn holds_slots(&self) -> bool {
        matches!(self.algorithm, Some(Algorithm::Slots(_)))
    }

    /// Whether both rules keep the same state in the same way.
    pub(super) fn has_state_of(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.id == other.id
    }

    pub(crate) fn is_slots(&self) -> bool {
        matches!(self.limit.kind, Kind::Concurrent { .. })
    }

    /// A check takes one slot, whatever its cost.
    pub(crate) fn share_of(&self, cost: u64) -> u64 {
        if self.is_slots() { UNIT } else { cost }
    }
}

impl FromIterator<Limit> for Limits {
    fn from_iter<I: IntoIterator<Item = Limit>>(limits: I) -> Self {
        Self::prepare(limits.into_iter(), "")
    }
}

impl From<Limit> for Limits {
    fn from(limit: Limit) -> Self {
        // A closure that builds its limit for every request then allocates nothing, and its keys
        // share one rule.
        thread_local!(static RECENT: RefCell<Vec<Limits>> = const { RefCell::new(Vec::new()) });
        let recent = RECENT.try_with(|recent| {
            let mut recent = recent.borrow_mut();
            if let Some(known) = recent.iter().find(|known| known.iter().eq([&limit])) {
                return known.clone();
            }
            let fresh = Self::from([limit.clone()]);
            recent.truncate(15);
            recent.insert(0, fresh.clone());
            fresh
        });
        recent.unwrap_or_else(|_| Self::from([limit]))
    }
}

impl From<&Limit> for Limits {
    fn from(limit: &Limit) -> Self {
        limit.clone().into()
    }
}

impl<const N: usize> From<[Limit; N]> for Limits {
    fn from(limits: [Limit; N]) -> Self {
        limits.into_iter().collect()
    }
}

impl From<Vec<Limit>> for Limits {
    fn from(limits: Vec<Limit>) -> Self {
        limits.into_iter().collect()
    }
}

impl From<&[Limit]> for Limits {
    fn from(limits: &[Limit]) -> Self {
        limits.iter().cloned().collect()
    }
}

impl From<&Limits> for Limits {
    fn from(limits: &Limits) -> Self {
        limits.clone()
    }
}

impl PartialEq for Limits {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.iter().eq(other.iter())
    }
}

impl Eq for Limits {}

impl fmt::Debug for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
