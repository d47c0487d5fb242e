use std::sync::Arc;

use http::{HeaderValue, request::Parts};

use super::{Key, KeyError, Or};

/// Finds the [`Key`] that a request is counted for.
///
/// [`from_fn`](super::from_fn) covers most custom keys. Implement this to choose the error. To
/// choose an extractor at run time, use a `Box<dyn KeyExtractor>`: a `Visitor` that is called from
/// an extractor of your own issues no cookie.
///
/// ```
/// use http::request::Parts;
/// use tower_quota::{Key, KeyError, KeyExtractor};
///
/// struct Tenant;
///
/// impl KeyExtractor for Tenant {
///     fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
///         match request.uri.path().split('/').nth(1) {
///             None | Some("") => Err(KeyError::missing("tenant in the path")),
///             Some(tenant) => Ok(tenant.into()),
///         }
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a key extractor",
    note = "use one from `tower_quota::key`, such as `key::Ip::new()`, or wrap a closure in `key::from_fn(..)`",
    note = "the extractor comes first and the store second: `RateLimitLayer::new(extractor, store)`"
)]
pub trait KeyExtractor: Send + Sync + 'static {
    /// The request's key.
    fn extract(&self, request: &Parts) -> Result<Key, KeyError>;

    /// Uses `fallback` for requests that lack this key.
    fn or<Fallback: KeyExtractor>(self, fallback: Fallback) -> Or<Self, Fallback>
    where
        Self: Sized,
    {
        Or::new(self, fallback)
    }

    /// [`extract`](Self::extract), for an extractor that may also issue a `Set-Cookie` value.
    #[doc(hidden)]
    #[inline(always)]
    fn extract_issuing(&self, request: &Parts, _issued: &mut Issued) -> Result<Key, KeyError> {
        self.extract(request)
    }

    /// A shortcut for the usual request, which spares taking it apart. `None` says nothing.
    #[doc(hidden)]
    #[inline(always)]
    fn extract_at_once(&self, _extensions: &http::Extensions) -> Option<Key> {
        None
    }

    /// How many fallbacks this extractor holds, so that a further one gets a space of its own.
    #[doc(hidden)]
    fn fallbacks(&self) -> u8 {
        0
    }
}

macro_rules! pointer_extractors {
    ($($pointer:ident)*) => {$(
        impl<K: KeyExtractor + ?Sized> KeyExtractor for $pointer<K> {
            fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
                K::extract(self, request)
            }

            fn extract_issuing(&self, request: &Parts, issued: &mut Issued) -> Result<Key, KeyError> {
                K::extract_issuing(self, request, issued)
            }

            fn extract_at_once(&self, extensions: &http::Extensions) -> Option<Key> {
                K::extract_at_once(self, extensions)
            }

            fn fallbacks(&self) -> u8 {
                K::fallbacks(self)
            }
        }
    )*};
}
pointer_extractors!(Box Arc);

/// Cookies for the response. Not exported, which seals the method that takes it.
#[derive(Debug, Default)]
pub struct Issued(pub(crate) Vec<HeaderValue>);
