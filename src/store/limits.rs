//! Limits, prepared for a store.

use std::{fmt, sync::Arc};

use crate::{
    algorithm::Algorithm,
    key::value::Escaped,
    limit::{Limit, amount::UNIT},
};

/// One or more limits that pass or fail together.
///
/// Whatever takes limits accepts a [`Limit`], an array or a `Vec`, and converts it to this.
/// Converting allocates and cloning does not, so build a plan's limits once.
///
/// A key's usage belongs to a limit's name or, without one, to its position.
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
}

impl Limits {
    /// The limits, in order.
    pub fn iter(&self) -> impl Iterator<Item = &Limit> {
        self.0.iter().map(|rule| &rule.limit)
    }

    #[inline]
    pub(crate) fn rules(&self) -> &[Arc<Rule>] {
        &self.0
    }

    /// Labels unnamed limits `clause.position`, to tell them from those of the layer's own key.
    pub(crate) fn in_clause(&self, clause: u8) -> Self {
        Self::prepare(self.iter().cloned(), &format!("{clause}."))
    }

    fn prepare(limits: impl Iterator<Item = Limit>, label_prefix: &str) -> Self {
        let mut rules: Vec<Arc<Rule>> = Vec::new();
        for (position, limit) in limits.enumerate() {
            let algorithm = Algorithm::of(limit.kind);
            let class = if matches!(algorithm, Some(Algorithm::Slots(_))) { "s" } else { "r" };
            let repeated = rules.iter().any(|rule| rule.limit.name == limit.name);
            let id = match limit.name() {
                Some(name) if !repeated => format!("{class}:{}", Escaped(name.as_bytes(), b"")),
                _ => format!("{class}{position}"),
            };
            let label =
                limit.name.clone().unwrap_or_else(|| format!("{label_prefix}{position}").into());
            rules.push(Arc::new(Rule { id: id.into(), label, limit, algorithm }));
        }
        Self(rules.into())
    }
}

impl Rule {
    pub(crate) fn is_slots(&self) -> bool {
        matches!(self.limit.kind, crate::limit::Kind::Concurrent { .. })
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
        Self::from([limit])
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

impl fmt::Debug for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
