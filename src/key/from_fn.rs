use std::fmt;

use http::request::Parts;

use super::{Key, KeyError, KeyExtractor};

/// Keys by a closure's result. `None` is a missing key.
///
/// Return a [`Key`] to avoid copying borrowed text, and [`Key::secret`] for a credential.
///
/// ```
/// use tower_quota::{Key, key};
///
/// let per_query = key::from_fn(|request| request.uri.query().map(Key::from));
/// ```
pub fn from_fn<F, T>(extract: F) -> FromFn<F>
where
    F: Fn(&Parts) -> Option<T> + Send + Sync + 'static,
    T: Into<Key>,
{
    FromFn(extract)
}

/// The extractor made by [`from_fn`].
#[derive(Clone)]
pub struct FromFn<F>(F);

impl<F, T> KeyExtractor for FromFn<F>
where
    F: Fn(&Parts) -> Option<T> + Send + Sync + 'static,
    T: Into<Key>,
{
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        (self.0)(request).map(Into::into).ok_or_else(|| KeyError::missing("rate limit key"))
    }
}

impl<F> fmt::Debug for FromFn<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FromFn").finish_non_exhaustive()
    }
}
