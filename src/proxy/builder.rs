use std::{fmt, net::SocketAddr, ops::RangeInclusive, time::Duration};

use http::StatusCode;
use tokio::net::{TcpListener, TcpSocket};

use super::{
    HostPattern, Proxy, ProxyError, access::Credentials, admin, caps::Caps, server, state::State,
};
use crate::{Limit, OnFailure, RedisBuilder, key::IpNet};

/// Longer timeouts are cut to this, which keeps sums of them from overflowing.
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

/// Options for a [`Proxy`].
#[derive(Clone)]
#[must_use]
pub struct ProxyBuilder {
    pub(super) bind: SocketAddr,
    pub(super) admin: Option<SocketAddr>,
    pub(super) redis: Option<RedisBuilder>,
    pub(super) on_redis_failure: OnFailure,
    pub(super) settings: Settings,
}

/// The options that can change while the proxy runs.
#[derive(Clone)]
pub(super) struct Settings {
    pub caps: Caps,
    pub reject_status: StatusCode,
    pub queue: Duration,
    pub clients: Vec<IpNet>,
    pub credentials: Option<Credentials>,
    pub connect_ports: Vec<RangeInclusive<u16>>,
    pub header_timeout: Duration,
    pub dial_timeout: Duration,
    pub idle_timeout: Duration,
    pub half_close_timeout: Duration,
}

impl ProxyBuilder {
    pub(super) fn new() -> Self {
        let settings = Settings {
            caps: Caps::default(),
            reject_status: StatusCode::TOO_MANY_REQUESTS,
            queue: Duration::ZERO,
            clients: Vec::new(),
            credentials: None,
            connect_ports: Vec::new(),
            header_timeout: Duration::from_secs(30),
            dial_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(300),
            half_close_timeout: Duration::from_secs(5),
        };
        Self {
            bind: ([127, 0, 0, 1], 8080).into(),
            admin: None,
            redis: None,
            on_redis_failure: OnFailure::Deny,
            settings,
        }
    }

    /// Where to listen. The default is `127.0.0.1:8080`; port 0 picks a free one.
    pub fn bind(mut self, address: impl Into<SocketAddr>) -> Self {
        self.bind = address.into();
        self
    }

    /// Serves `/healthz`, `/hosts` and `/metrics` here, to anyone who can reach it.
    pub fn admin_addr(mut self, address: impl Into<SocketAddr>) -> Self {
        self.admin = Some(address.into());
        self
    }

    /// The cap of each host that has no rule. The default is 0, which is unlimited.
    pub fn max_connections(mut self, cap: u32) -> Self {
        self.settings.caps.default = cap;
        self
    }

    /// The cap of each host that matches `hosts`; 0 is unlimited.
    pub fn host_limit(mut self, hosts: HostPattern, cap: u32) -> Self {
        self.settings.caps.hosts.insert(hosts, cap);
        self
    }

    /// Also limits the requests to each host. A tunnel counts once, whatever it carries.
    pub fn rate(mut self, limit: Limit) -> Self {
        self.settings.caps.rate = Some(limit);
        self
    }

    /// The status of a refusal, from 400 to 599. The default is 429.
    pub fn reject_status(mut self, status: StatusCode) -> Self {
        self.settings.reject_status = status;
        self
    }

    /// Lets a request wait this long for its turn before it is refused.
    pub fn queue(mut self, max_wait: Duration) -> Self {
        self.settings.queue = max_wait.min(LONGEST);
        self
    }

    /// Shares the counts with every proxy that uses this Redis and prefix.
    pub fn redis(mut self, redis: RedisBuilder) -> Self {
        self.redis = Some(redis);
        self
    }

    /// What capped hosts get while Redis is down. The default is [`OnFailure::Deny`].
    pub fn on_redis_failure(mut self, policy: OnFailure) -> Self {
        self.on_redis_failure = policy;
        self
    }

    /// Serves these clients, in place of the default: loopback and private ranges. Calls add up.
    pub fn allow_client(mut self, network: IpNet) -> Self {
        self.settings.clients.push(network);
        self
    }

    /// Requires Basic credentials from every client.
    pub fn basic_auth(mut self, user: &str, password: &str) -> Self {
        self.settings.credentials = Some(Credentials::new(user, password));
        self
    }

    /// Allows CONNECT to these ports, in place of the default: all. Calls add up.
    pub fn connect_ports(mut self, ports: RangeInclusive<u16>) -> Self {
        self.settings.connect_ports.push(ports);
        self
    }

    /// How long a client may take to send a request's headers. The default is 30 s.
    pub fn header_timeout(mut self, timeout: Duration) -> Self {
        self.settings.header_timeout = timeout.min(LONGEST);
        self
    }

    /// How long resolving and connecting may take. The default is 10 s.
    pub fn dial_timeout(mut self, timeout: Duration) -> Self {
        self.settings.dial_timeout = timeout.min(LONGEST);
        self
    }

    /// How long a tunnel or a response may move no byte. The default is 5 minutes.
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.settings.idle_timeout = timeout.min(LONGEST);
        self
    }

    /// The idle timeout once one side has stopped sending, and may have left. The default is 5 s.
    pub fn half_close_timeout(mut self, timeout: Duration) -> Self {
        self.settings.half_close_timeout = timeout.min(LONGEST);
        self
    }

    /// Connects to Redis, listens, and serves in the background until the [`Proxy`] is stopped or
    /// dropped.
    pub async fn start(self) -> Result<Proxy, ProxyError> {
        if !(400..600).contains(&self.settings.reject_status.as_u16()) {
            return Err(ProxyError("the reject status must be from 400 to 599".to_owned()));
        }
        let redis = match self.redis {
            Some(redis) => {
                Some(redis.connect().await.map_err(|error| ProxyError(error.to_string()))?)
            }
            None => None,
        };
        let (listener, address) = listen(self.bind, "the proxy's address and port")?;
        let (admin_listener, admin) =
            self.admin.map(|address| listen(address, "admin-addr")).transpose()?.unzip();
        let state = State::new(address, redis, self.on_redis_failure, self.settings);
        server::listen(&state, listener, server::serve_client);
        if let Some(listener) = admin_listener {
            server::listen(&state, listener, admin::serve);
        }
        Ok(Proxy { state, admin })
    }

    /// Serves until `stop` completes, then stops as [`Proxy::stop`] does with `drain`.
    pub async fn serve(
        self,
        stop: impl Future<Output = ()>,
        drain: Duration,
    ) -> Result<(), ProxyError> {
        let proxy = self.start().await?;
        stop.await;
        proxy.stop(drain).await;
        Ok(())
    }
}

fn listen(address: SocketAddr, setting: &str) -> Result<(TcpListener, SocketAddr), ProxyError> {
    let open = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        // A fleet of workers connects in bursts that would overflow the usual backlog.
        let listener = socket.listen(4_096)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    open().map_err(|error| ProxyError(format!("cannot listen on {address} ({setting}): {error}")))
}

impl fmt::Debug for ProxyBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProxyBuilder")
            .field("bind", &self.bind)
            .field("caps", &self.settings.caps)
            .finish_non_exhaustive()
    }
}
