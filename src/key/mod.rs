//! Key extractors: who a request is counted for.
//!
//! | extractor | key |
//! | --- | --- |
//! | [`Ip`] | the client's address |
//! | [`Header`], [`Cookie`] | a header's or cookie's value |
//! | [`Bearer`], [`QueryParam`] | a bearer token; a query parameter's value |
//! | `Visitor` (feature `cookies`) | a signed cookie that the layer issues |
//! | [`User`] | the [`UserId`] that the app's auth layer set |
//! | [`Extension`] | any request extension |
//! | `MatchedRoute` (feature `axum`) | method and route, with one key for all that did not match |
//! | [`Route`], [`Host`] | method and route, or else path; destination host |
//! | [`Global`] | one key for all |
//! | [`from_fn`] | a closure's result |
//!
//! A tuple combines keys, and `or` falls back when a key is missing:
//!
//! ```
//! use tower_quota::{Limit, MemoryStore, RateLimitLayer, key};
//!
//! let client = key::Header::new("x-api-key").or(key::Ip::new());
//! let store = MemoryStore::new(Limit::per_minute(60));
//! # #[cfg(feature = "axum")]
//! let layer = RateLimitLayer::new((client, key::MatchedRoute), store);
//! ```

mod authorization;
mod bearer;
mod combine;
mod cookie;
mod error;
mod extension;
mod extractor;
mod forwarded;
mod from_fn;
mod global;
mod header;
mod host;
pub(crate) mod ip;
#[cfg(feature = "axum")]
mod matched_route;
mod percent;
mod query_param;
mod route;
mod user;
pub(crate) mod value;
#[cfg(feature = "cookies")]
mod visitor;

pub use self::cookie::Cookie;
pub use bearer::Bearer;
pub use error::KeyError;
pub use extension::Extension;
pub use extractor::{IssuedCookies, KeyExtractor, Or};
pub use forwarded::ForwardingHeader;
pub use from_fn::{FromFn, from_fn};
pub use global::Global;
pub use header::Header;
pub use host::Host;
pub use ip::Ip;
pub use ipnet::IpNet;
#[cfg(feature = "axum")]
pub use matched_route::MatchedRoute;
pub use query_param::QueryParam;
pub use route::Route;
pub use user::{User, UserId};
pub use value::Key;
#[cfg(feature = "cookies")]
pub use visitor::{SameSite, Visitor};

/// Gives extractors an inherent `or`, so that it needs no trait in scope.
macro_rules! inherent_or {
    ($($name:ident $(<$($param:ident),*>)?),*) => {$(
        impl$(<$($param),*>)? $name$(<$($param),*>)? {
            /// Uses `fallback` for requests that lack this key.
            pub fn or<Fallback: KeyExtractor>(self, fallback: Fallback) -> Or<Self, Fallback> {
                Or::new(self, fallback)
            }
        }
    )*};
}
inherent_or!(Bearer, Cookie, Extension<T>, FromFn<F>, Header, Host, Ip, Or<A, B>, QueryParam, User);
