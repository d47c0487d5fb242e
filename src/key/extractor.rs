use std::sync::Arc;

use http::{HeaderValue, request::Parts};

use super::{Key, KeyError, Or};

/// Finds the [`Key`] that a request is counted for.
///
/// [`from_fn`](super::from_fn) covers most custom keys. Implement this to choose the error. To
/// choose an extractor at run time, use a `Box<dyn KeyExtractor>`.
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

    /// [`extract`](Self::extract), for an extractor that may also issue a cookie. The layer calls this.
    ///
    /// It sends the cookies with the response, unless the request is over its limit. An extractor
    /// that wraps another should forward this, or a wrapped `Visitor` issues nothing:
    ///
    /// ```
    /// use http::request::Parts;
    /// use tower_quota::{Key, KeyError, KeyExtractor, key::IssuedCookies};
    ///
    /// struct Logged<K>(K);
    ///
    /// impl<K: KeyExtractor> KeyExtractor for Logged<K> {
    ///     fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
    ///         self.extract_issuing(request, &mut IssuedCookies::default())
    ///     }
    ///
    ///     fn extract_issuing(&self, request: &Parts, cookies: &mut IssuedCookies) -> Result<Key, KeyError> {
    ///         self.0.extract_issuing(request, cookies).inspect(|key| println!("{key}"))
    ///     }
    /// }
    /// ```
    #[inline]
    fn extract_issuing(
        &self,
        request: &Parts,
        cookies: &mut IssuedCookies,
    ) -> Result<Key, KeyError> {
        let _ = cookies;
        self.extract(request)
    }

    /// How many times [`or`](Self::or) was used to build this extractor, so that the keys of a
    /// further fallback are kept apart from them all. Only a wrapper needs it, to forward it.
    fn fallbacks(&self) -> u8 {
        0
    }

    /// Whether this key, a part of it or a fallback takes the request's peer for the client.
    ///
    /// The layer asks on a refusal, to warn of a load balancer that is not trusted. Only a wrapper
    /// needs it, to forward it.
    fn uses_peer(&self, request: &Parts) -> bool {
        let _ = request;
        false
    }
}

macro_rules! pointer_extractors {
    ($($pointer:ident)*) => {$(
        impl<K: KeyExtractor + ?Sized> KeyExtractor for $pointer<K> {
            fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
                K::extract(self, request)
            }

            fn extract_issuing(&self, request: &Parts, cookies: &mut IssuedCookies) -> Result<Key, KeyError> {
                K::extract_issuing(self, request, cookies)
            }

            fn fallbacks(&self) -> u8 {
                K::fallbacks(self)
            }

            fn uses_peer(&self, request: &Parts) -> bool {
                K::uses_peer(self, request)
            }
        }
    )*};
}
pointer_extractors!(Box Arc);

/// The cookies that extractors issue for one request. See [`KeyExtractor::extract_issuing`].
#[derive(Debug, Default)]
pub struct IssuedCookies(pub(crate) Vec<HeaderValue>);

impl IssuedCookies {
    /// Adds the value of a `Set-Cookie` header. A cookie of that name from the handler wins.
    pub fn push(&mut self, set_cookie: HeaderValue) {
        self.0.push(set_cookie);
    }
}
