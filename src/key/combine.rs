//! Tuples of extractors, and of keys.

use http::request::Parts;

use super::{IssuedCookies, Key, KeyError, KeyExtractor};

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
