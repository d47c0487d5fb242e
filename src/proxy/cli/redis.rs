//! The settings for Redis, which come as a URL and as separate parts.

use std::time::Duration;

use url::Url;

use crate::{Redis, RedisBuilder};

#[derive(Clone, Default, PartialEq)]
pub(super) struct RedisOptions {
    pub url: Option<Url>,
    pub password: Option<String>,
    pub db: Option<u32>,
    pub prefix: Option<String>,
    pub timeout: Option<Duration>,
    pub lease_ttl: Option<Duration>,
}

impl RedisOptions {
    pub(super) fn builder(&self) -> Option<RedisBuilder> {
        let mut builder = Redis::builder(self.complete(self.url.clone()?));
        if let Some(prefix) = &self.prefix {
            builder = builder.prefix(prefix);
        }
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        if let Some(lease_ttl) = self.lease_ttl {
            builder = builder.lease_ttl(lease_ttl);
        }
        Some(builder)
    }

    /// Adds the password and database, unless `url` has its own.
    fn complete(&self, mut url: Url) -> Url {
        let db = self.db.map(|db| db.to_string());
        if url.scheme().ends_with("unix") {
            for (name, value) in [("pass", &self.password), ("db", &db)] {
                if let Some(value) = value
                    && url.query_pairs().all(|(given, _)| given != name)
                {
                    url.query_pairs_mut().append_pair(name, value);
                }
            }
            return url;
        }
        if let Some(password) = self.password.as_ref().filter(|_| url.password().is_none()) {
            // It fails only for a URL with no host, which connecting then reports.
            let _ = url.set_password(Some(&password.replace('%', "%25")));
        }
        if let Some(db) = db.filter(|_| url.path().len() <= 1) {
            url.set_path(&db);
        }
        url
    }
}
