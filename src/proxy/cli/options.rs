//! Every setting of the command line, in one table: flag, variable, help and parser.
//!
//! A config file's keys are the flags' names.

use std::time::Duration;

use tracing::level_filters::LevelFilter;
use url::Url;

use super::values::*;
use crate::{
    Redis,
    proxy::{Proxy, ProxyBuilder},
};

pub(super) struct Options {
    pub proxy: ProxyBuilder,
    pub log_level: LevelFilter,
    pub drain_timeout: Duration,
    pub redis: RedisOptions,
}

#[derive(Clone, Default, PartialEq)]
pub(super) struct RedisOptions {
    pub url: Option<Url>,
    password: Option<String>,
    db: Option<u32>,
    prefix: Option<String>,
    timeout: Option<Duration>,
    lease_ttl: Option<Duration>,
}

pub(super) struct Setting {
    pub name: &'static str,
    pub variable: &'static str,
    /// The value's name in `--help`. It ends in `,..` for a list.
    pub value: &'static str,
    pub help: &'static str,
    pub apply: fn(&mut Options, &str) -> Result<(), String>,
}

impl Setting {
    pub(super) fn is_list(&self) -> bool {
        self.value.ends_with(",..")
    }

    pub(super) fn is_secret(&self) -> bool {
        ["auth", "redis-url", "redis-addr", "redis-password"].contains(&self.name)
    }
}

macro_rules! settings {
    ($($name:literal $variable:literal $value:literal $help:literal |$options:ident, $text:ident| $apply:expr;)*) => {
        &[$(Setting {
            name: $name,
            variable: $variable,
            value: $value,
            help: $help,
            apply: |$options, $text| {
                $apply;
                Ok(())
            },
        }),*]
    };
}

pub(super) const SETTINGS: &[Setting] = settings! {
    "port" "DPRL_PORT" "PORT" "Port to listen on; 0 picks one [default: 8080]"
        |o, text| o.proxy.bind.set_port(parse(text, "a port from 0 to 65535")?);
    "bind" "QUOTA_PROXY_BIND" "IP" "Address to listen on [default: 127.0.0.1]"
        |o, text| o.proxy.bind.set_ip(parse(text.trim_matches(['[', ']']), "an address without a port, such as 0.0.0.0")?);
    "max-connections" "DPRL_MAX_CONNECTIONS" "N" "Cap for each host; 0 or less is unlimited [default: 0]"
        |o, text| o.proxy.settings.caps.default = cap(text)?;
    "host-limit" "QUOTA_PROXY_HOST_LIMIT" "HOST=N,.." "Cap for a host, *.domain or host:port; repeatable"
        |o, text| o.proxy.settings.caps.hosts.extend([host_limit(text)?]);
    "rate" "QUOTA_PROXY_RATE" "LIMIT" "Requests to each host, such as 10/s; a tunnel counts once"
        |o, text| o.proxy.settings.caps.rate = Some(rate(text)?);
    "queue" "QUOTA_PROXY_QUEUE" "TIME" "Wait this long for a turn before refusing [default: 0s]"
        |o, text| o.proxy.settings.queue = duration(text, 0)?;
    "reject-status" "QUOTA_PROXY_REJECT_STATUS" "STATUS" "Status of a refusal [default: 429]"
        |o, text| o.proxy.settings.reject_status = status(text)?;
    "log-level" "LOG_LEVEL" "LEVEL" "debug, info, warn or error [default: info]"
        |o, text| o.log_level = log_level(text)?;
    "redis-addr" "REDIS_ADDR" "HOST:PORT" "Share counts through this Redis"
        |o, text| o.redis.url = Some(redis_addr(text)?);
    "redis-url" "REDIS_URL" "URL" "The same as a URL: redis://, rediss:// or unix://"
        |o, text| o.redis.url = Some(redis_url(text)?);
    "redis-password" "REDIS_PASSWORD" "PASSWORD" "Redis password, unless the URL has one"
        |o, text| o.redis.password = Some(text.to_owned());
    "redis-db" "REDIS_DB" "N" "Redis database, unless the URL has one [default: 0]"
        |o, text| o.redis.db = Some(parse(text, "a database number, such as 0")?);
    "redis-prefix" "QUOTA_PROXY_REDIS_PREFIX" "TEXT" "Proxies with the same prefix share counts [default: tq]"
        |o, text| o.redis.prefix = Some(Some(text.to_owned()).filter(|text| !text.contains(['{', '}'])).ok_or("expected no braces")?);
    "redis-timeout" "QUOTA_PROXY_REDIS_TIMEOUT" "TIME" "Deadline of each Redis call [default: 250ms]"
        |o, text| o.redis.timeout = Some(duration(text, 1)?);
    "lease-ttl" "QUOTA_PROXY_LEASE_TTL" "TIME" "How long a crashed proxy's slots stay taken [default: 30s]"
        |o, text| o.redis.lease_ttl = Some(duration(text, 100)?);
    "on-redis-failure" "QUOTA_PROXY_ON_REDIS_FAILURE" "POLICY" "deny, local or allow [default: deny]"
        |o, text| o.proxy.on_redis_failure = policy(text)?;
    "allow-client" "QUOTA_PROXY_ALLOW_CLIENT" "CIDR,.." "Serve only these clients; repeatable [default: loopback and private ranges]"
        |o, text| o.proxy.settings.clients.push(network(text)?);
    "auth" "QUOTA_PROXY_AUTH" "USER:PASSWORD" "Require Basic credentials"
        |o, text| o.proxy.settings.credentials = Some(credentials(text)?);
    "connect-ports" "QUOTA_PROXY_CONNECT_PORTS" "PORT,.." "Allow tunnels only to these ports or ranges [default: all]"
        |o, text| o.proxy.settings.connect_ports.push(ports(text)?);
    "admin-addr" "QUOTA_PROXY_ADMIN_ADDR" "IP:PORT" "Serve /healthz, /hosts and /metrics here [default: off]"
        |o, text| o.proxy.admin = Some(socket_address(text)?);
    "header-timeout" "QUOTA_PROXY_HEADER_TIMEOUT" "TIME" "Time to send a request's headers [default: 30s]"
        |o, text| o.proxy.settings.header_timeout = duration(text, 1)?;
    "dial-timeout" "QUOTA_PROXY_DIAL_TIMEOUT" "TIME" "Time to resolve and connect [default: 10s]"
        |o, text| o.proxy.settings.dial_timeout = duration(text, 1)?;
    "idle-timeout" "QUOTA_PROXY_IDLE_TIMEOUT" "TIME" "Time that a tunnel or response may be silent [default: 5m]"
        |o, text| o.proxy.settings.idle_timeout = duration(text, 1)?;
    "half-close-timeout" "QUOTA_PROXY_HALF_CLOSE_TIMEOUT" "TIME" "The same once one side has stopped sending [default: 5s]"
        |o, text| o.proxy.settings.half_close_timeout = duration(text, 1)?;
    "drain-timeout" "QUOTA_PROXY_DRAIN_TIMEOUT" "TIME" "Time that tunnels get after SIGTERM or Ctrl-C [default: 10s]"
        |o, text| o.drain_timeout = duration(text, 0)?;
};

impl Options {
    pub(super) fn new() -> Self {
        Self {
            proxy: Proxy::builder(),
            log_level: LevelFilter::INFO,
            drain_timeout: Duration::from_secs(10),
            redis: RedisOptions::default(),
        }
    }

    pub(super) fn builder(&self) -> ProxyBuilder {
        let RedisOptions { url, password, db, prefix, timeout, lease_ttl } = self.redis.clone();
        let Some(mut url) = url else { return self.proxy.clone() };
        if url.scheme().ends_with("unix") {
            let extras = [("pass", password), ("db", db.map(|db| db.to_string()))];
            for (name, value) in extras.into_iter().filter_map(|(name, value)| Some((name, value?)))
            {
                if url.query_pairs().all(|(given, _)| given != name) {
                    url.query_pairs_mut().append_pair(name, &value);
                }
            }
        } else {
            if let Some(password) = password.filter(|_| url.password().is_none()) {
                // It fails only for a URL with no host, which connecting then reports.
                let _ = url.set_password(Some(&password.replace('%', "%25")));
            }
            if let Some(db) = db.filter(|_| url.path().len() <= 1) {
                url.set_path(&db.to_string());
            }
        }
        let redis = prefix.into_iter().fold(Redis::builder(url), crate::RedisBuilder::prefix);
        let redis = timeout.into_iter().fold(redis, crate::RedisBuilder::timeout);
        self.proxy.clone().redis(lease_ttl.into_iter().fold(redis, crate::RedisBuilder::lease_ttl))
    }
}
