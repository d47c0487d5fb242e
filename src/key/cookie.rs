use http::{HeaderName, header::COOKIE, request::Parts};

use super::{
    Key, KeyError, KeyExtractor,
    header::{Source, only_value},
    value::Kind,
};

/// Keys by a cookie's value, such as a session id.
///
/// The value is taken as bytes, without surrounding quotes, and treated as a credential. A cookie
/// repeated with different values is a 400. A client can invent values, so check them first or
/// add a limit on the address.
#[derive(Debug, Clone)]
pub struct Cookie {
    pub(super) name: String,
    source: Source,
}

impl Cookie {
    /// Reads the cookie `name`.
    ///
    /// # Panics
    ///
    /// If `name` is not a valid cookie name.
    #[track_caller]
    pub fn new(name: impl AsRef<str>) -> Self {
        let name = name.as_ref();
        // Cookie names and header names are both HTTP tokens.
        assert!(
            HeaderName::try_from(name).is_ok(),
            "{name:?} is not a valid cookie name; a good one is \"sid\""
        );
        Self { name: name.to_owned(), source: Source::new(Kind::Cookie, name) }
    }

    /// The key of requests that carry `value`, to peek at or reset it.
    pub fn key_for(&self, value: impl AsRef<[u8]>) -> Key {
        self.source.key(value.as_ref())
    }

    /// Works on bytes, because a neighbouring cookie that is not UTF-8 must not hide this one.
    pub(super) fn values<'a>(&'a self, request: &'a Parts) -> impl Iterator<Item = &'a [u8]> {
        let lines = request.headers.get_all(COOKIE).into_iter();
        lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';')).filter_map(|pair| {
            let rest = pair.trim_ascii().strip_prefix(self.name.as_bytes())?;
            match rest.trim_ascii().strip_prefix(b"=")?.trim_ascii() {
                [b'"', quoted @ .., b'"'] => Some(quoted),
                value => Some(value),
            }
        })
    }
}

impl KeyExtractor for Cookie {
    fn extract(&self, request: &Parts) -> Result<Key, KeyError> {
        only_value(self.values(request), format_args!("{} cookie", self.name))
            .map(|value| self.key_for(value))
    }
}
