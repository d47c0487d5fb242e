//! The names of the `X-RateLimit-*` headers.

use std::{borrow::Cow, sync::OnceLock};

use http::HeaderName;

use crate::limit::Unit;

#[derive(Clone)]
pub(super) struct Names {
    pub limit: HeaderName,
    pub remaining: HeaderName,
    pub reset: HeaderName,
}

impl Names {
    pub(super) const PLAIN: Self = Self {
        limit: HeaderName::from_static("x-ratelimit-limit"),
        remaining: HeaderName::from_static("x-ratelimit-remaining"),
        reset: HeaderName::from_static("x-ratelimit-reset"),
    };

    /// The names for the first few units of a process are built only once.
    pub(super) fn of(unit: &Unit) -> Option<Cow<'static, Self>> {
        static KNOWN: [OnceLock<(Unit, Option<Names>)>; 16] = [const { OnceLock::new() }; 16];
        for slot in &KNOWN {
            let (known, names) = slot.get_or_init(|| (*unit, Self::build(unit)));
            if known == unit {
                return names.as_ref().map(Cow::Borrowed);
            }
        }
        Self::build(unit).map(Cow::Owned)
    }

    fn build(unit: &Unit) -> Option<Self> {
        let name = |figure: &str| HeaderName::try_from(format!("x-ratelimit-{figure}-{unit}")).ok();
        Some(Self { limit: name("limit")?, remaining: name("remaining")?, reset: name("reset")? })
    }
}
