//! Fallbacks and tuples.

use http::request::Parts;

use super::{IssuedCookies, Key, KeyError, KeyExtractor};

/// One key or, when that is missing, another. Made by `or`.
///
/// Text or a number from one side never collides with a key from the other. Where both sides give
/// the same IP address, that is one client and one key. [`Key::in_fallback`] names a fallback's
/// key, to peek at or reset it.
#[derive(Debug, Clone)]
pub struct Or<A, B> {
    first: A,
    fallback: B,
}

impl<A, B> Or<A, B> {
    pub(super) fn new(first: A, fallback: B) -> Self {
        Self { first, fallback }
    }
}

impl<A: KeyExtractor, B: KeyExtractor> KeyExtractor for Or<A, B> {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        self.extract_issuing(request, &mut IssuedCookies::default())
    }

    fn extract_issuing(
        &self,
        request: &Parts,
        cookies: &mut IssuedCookies,
    ) -> Result<Key, KeyError> {
        match self.first.extract_issuing(request, cookies) {
            Err(error) if error.is_missing() => Ok(self
                .fallback
                .extract_issuing(request, cookies)?
                .into_fallback(self.first.fallbacks())),
            result => result,
        }
    }

    fn fallbacks(&self) -> u8 {
        self.first.fallbacks().saturating_add(self.fallback.fallbacks()).saturating_add(1)
    }

    fn uses_peer(&self, request: &Parts) -> bool {
        self.first.uses_peer(request) || self.fallback.uses_peer(request)
    }
}

macro_rules! tuple_extractor {
    ($($rest:ident $index:tt),*) => {
        /// One key for each combination of the parts.
        impl<A: KeyExtractor, $($rest: KeyExtractor),*> KeyExtractor for (A, $($rest),*) {
            fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
                self.extract_issuing(request, &mut IssuedCookies::default())
            }

            fn extract_issuing(&self, request: &Parts, cookies: &mut IssuedCookies) -> Result<Key, KeyError> {
                let key = self.0.extract_issuing(request, cookies)?;
                $(let key = Key::pair(&key, &self.$index.extract_issuing(request, cookies)?);)*
                Ok(key)
            }

            fn uses_peer(&self, request: &Parts) -> bool {
                self.0.uses_peer(request) $(|| self.$index.uses_peer(request))*
            }
        }
    };
}
tuple_extractor!(B 1);
tuple_extractor!(B 1, C 2);
tuple_extractor!(B 1, C 2, D 3);

macro_rules! tuple_key {
    ($($rest:ident $index:tt),*) => {
        /// The key that a tuple of extractors gives, when they find these parts.
        ///
        /// An address is taken exactly. [`Ip::key_for`](super::Ip::key_for) gives the IPv6 network
        /// that the layer counts.
        ///
        /// ```
        /// # use tower_quota::{Key, key};
        /// # let address = std::net::IpAddr::from([203, 0, 113, 7]);
        /// let login = Key::from(("ada", key::Ip::new().key_for(address)));
        /// ```
        impl<A: Into<Key>, $($rest: Into<Key>),*> From<(A, $($rest),*)> for Key {
            fn from(parts: (A, $($rest),*)) -> Self {
                let key = parts.0.into();
                $(let key = Key::pair(&key, &parts.$index.into());)*
                key
            }
        }
    };
}
tuple_key!(B 1);
tuple_key!(B 1, C 2);
tuple_key!(B 1, C 2, D 3);
