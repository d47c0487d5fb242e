//! The names of the `X-RateLimit-*` headers.

use std::sync::OnceLock;

use http::HeaderName;

use crate::limit::Unit;

#[derive(Clone)]
pub(super) struct Names {
    pub limit: HeaderName,
    pub remaining: HeaderName,
    pub reset: HeaderName,
}

impl Names {
    const PLAIN: Self = Self {
        limit: HeaderName::from_static("x-ratelimit-limit"),
        remaining: HeaderName::from_static("x-ratelimit-remaining"),
        reset: HeaderName::from_static("x-ratelimit-reset"),
    };

    #[inline]
    pub(super) fn of(unit: Option<&Unit>) -> Option<Self> {
        match unit {
            None => Some(Self::PLAIN),
            Some(unit) => Self::of_unit(unit),
        }
    }

    /// The names for the first few units of a process are built only once.
    fn of_unit(unit: &Unit) -> Option<Self> {
        static KNOWN: [OnceLock<(Unit, Option<Names>)>; 16] = [const { OnceLock::new() }; 16];
        for slot in &KNOWN {
            let (known, names) = slot.get_or_init(|| (*unit, Self::build(unit)));
            if known == unit {
                return names.clone();
            }
        }
        Self::build(unit)
    }

    fn build(unit: &Unit) -> Option<Self> {
        let name = |figure: &str| HeaderName::try_from(format!("x-ratelimit-{figure}-{unit}")).ok();
        Some(Self { limit: name("limit")?, remaining: name("remaining")?, reset: name("reset")? })
    }
}
