use std::{fmt, time::Duration};

use bb8_redis::{RedisConnectionManager, bb8::Pool};

use super::{
    Redis,
    endpoint::{Address, Endpoint, Tls},
    format,
    link::Link,
    time::Source,
};
use crate::store::{ManualClock, StoreError, StoreErrorKind};

const DAY: Duration = Duration::from_secs(86_400);

/// Options for a [`Redis`] connection.
///
/// ```no_run
/// use std::time::Duration;
/// use tower_quota::Redis;
///
/// # fn main() -> Result<(), tower_quota::StoreError> {
/// let redis = Redis::builder("redis://127.0.0.1")
///     .prefix("shop")
///     .timeout(Duration::from_millis(100))
///     .connect_lazy()?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisBuilder {
    address: Address,
    tls: Tls,
    settings: Settings,
}

#[derive(Clone)]
pub(super) struct Settings {
    pub prefix: String,
    pub timeout: Duration,
    pub connect_timeout: Duration,
    pub lease_ttl: Duration,
    pub max_queue: usize,
    pub hashing: Option<[u8; 32]>,
    pub time: Source,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            prefix: "tq".to_owned(),
            timeout: Duration::from_millis(250),
            connect_timeout: Duration::from_secs(3),
            lease_ttl: Duration::from_secs(30),
            max_queue: 65_536,
            hashing: None,
            time: Source::Server,
        }
    }
}

impl RedisBuilder {
    pub(super) fn new(address: Address) -> Self {
        Self { address, tls: Tls::default(), settings: Settings::default() }
    }

    /// What every key starts with. The default is `tq`. It must not contain braces.
    pub fn prefix(mut self, prefix: impl Into<String>) -> Self {
        self.settings.prefix = prefix.into();
        self
    }

    /// The deadline of each call, queueing and reconnecting included. The default is 250 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout;
        self
    }

    /// How long one attempt to connect may take. The default is 3 s.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.settings.connect_timeout = timeout;
        self
    }

    /// How long a slot outlives a holder that has crashed. The default is 30 s.
    ///
    /// A living holder renews its lease at least twice in this span.
    pub fn lease_ttl(mut self, ttl: Duration) -> Self {
        self.settings.lease_ttl = ttl;
        self
    }

    /// How many calls may wait to be sent; the failure policy answers the rest. The default is
    /// 65,536.
    pub fn max_queue(mut self, calls: usize) -> Self {
        self.settings.max_queue = calls;
        self
    }

    /// Whether to store every key as a digest, addresses and user ids too.
    ///
    /// Every node needs the same setting, and changing it starts all keys afresh.
    pub fn hash_keys(mut self, hash: bool) -> Self {
        self.settings.hashing =
            hash.then(|| self.settings.hashing.unwrap_or_else(|| format::hashing_key(b"")));
        self
    }

    /// Switches on [`hash_keys`](Self::hash_keys) with a secret, so that whoever reads Redis cannot
    /// find an address by trying them all.
    pub fn hash_secret(mut self, secret: impl AsRef<[u8]>) -> Self {
        self.settings.hashing = Some(format::hashing_key(secret.as_ref()));
        self
    }

    /// Whether to send the time with each call, for servers that refuse `TIME` in scripts.
    ///
    /// Nodes set their clocks by a shared key's TTL, so they agree to about a millisecond plus a
    /// round trip, whatever their system clocks say.
    pub fn client_clock(mut self, client_clock: bool) -> Self {
        self.settings.time = if client_clock { Source::Client } else { Source::Server };
        self
    }

    /// Reads the time from `clock`, for tests.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.settings.time = Source::Manual(clock);
        self
    }

    /// Trusts these PEM certificates for `rediss://`, in place of the system's.
    #[cfg(feature = "redis-tls")]
    pub fn tls_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.certificates().root_cert = Some(pem.into());
        self
    }

    /// Presents this PEM certificate and key to a server that asks for one.
    #[cfg(feature = "redis-tls")]
    pub fn tls_client_identity(
        mut self,
        certificate: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.certificates().client_tls = Some(redis::ClientTlsConfig {
            client_cert: certificate.into(),
            client_key: key.into(),
        });
        self
    }

    #[cfg(feature = "redis-tls")]
    fn certificates(&mut self) -> &mut redis::TlsCertificates {
        self.tls
            .certificates
            .get_or_insert(redis::TlsCertificates { client_tls: None, root_cert: None })
    }

    /// Connects and tries a write, or fails with the cause. No error shows the password.
    pub async fn connect(self) -> Result<Redis, StoreError> {
        let redis = self.connect_lazy()?;
        let connection = redis.link().connect().await?;
        redis.link().start(Some(connection));
        Ok(redis)
    }

    /// Checks the settings, and connects on first use, so that an app can start while Redis is
    /// down. It needs no runtime until then.
    pub fn connect_lazy(self) -> Result<Redis, StoreError> {
        let invalid = |reason: String| StoreError::new(StoreErrorKind::InvalidInput, reason);
        let Settings { prefix, timeout, connect_timeout, lease_ttl, max_queue, .. } =
            &self.settings;
        if prefix.contains(['{', '}']) {
            return Err(invalid("the Redis prefix must not contain braces".to_owned()));
        }
        for (name, value, least) in [
            ("timeout", timeout, 1),
            ("connect_timeout", connect_timeout, 1),
            ("lease_ttl", lease_ttl, 100),
        ] {
            if !(Duration::from_millis(least)..=DAY).contains(value) {
                return Err(invalid(format!(
                    "the Redis {name} must be between {least} ms and a day"
                )));
            }
        }
        if *max_queue == 0 {
            return Err(invalid("the Redis max_queue must be at least 1".to_owned()));
        }
        let endpoint = Endpoint::new(self.address, &self.tls).map_err(|error| {
            let hint = if error.to_string().contains("feature") {
                "; rediss:// needs this crate's `redis-tls` feature"
            } else {
                ""
            };
            invalid(format!(
                "bad Redis address ({error}); a good one is redis://127.0.0.1:6379{hint}"
            ))
        })?;
        Ok(Redis::new(Link::new(endpoint, self.settings)))
    }
}

/// For an app's own pool, with other options than [`Redis::from`] gives.
impl From<Pool<RedisConnectionManager>> for RedisBuilder {
    fn from(pool: Pool<RedisConnectionManager>) -> Self {
        Self::new(Address::Pool(pool))
    }
}

impl fmt::Debug for RedisBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisBuilder")
            .field("prefix", &self.settings.prefix)
            .finish_non_exhaustive()
    }
}
