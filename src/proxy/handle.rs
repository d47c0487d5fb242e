use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use super::{
    server::Node,
    settings::{HostPattern, ProxyError},
};

/// A running proxy. Dropping it closes every connection at once; [`stop`](Self::stop) is graceful.
///
/// A new cap applies to new and queued requests. Open connections go on, and count against it.
///
/// ```
/// use tower_quota::proxy::Proxy;
///
/// # #[tokio::main] async fn main() -> Result<(), tower_quota::proxy::ProxyError> {
/// let proxy = Proxy::builder().bind(([127, 0, 0, 1], 0)).start().await?;
/// proxy.set_host_limit("api.example.com".parse()?, 5);
/// assert_eq!(proxy.active_connections("api.example.com").await?, 0);
/// # Ok(()) }
/// ```
#[must_use = "dropping a proxy stops it"]
pub struct Proxy {
    pub(super) node: Arc<Node>,
    pub(super) admin: Option<SocketAddr>,
}

impl Proxy {
    /// The URL for `HTTP_PROXY` and `HTTPS_PROXY` on this machine.
    pub fn url(&self) -> String {
        let mut address = self.node.address;
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        format!("http://{address}")
    }

    /// Where the proxy listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.node.address
    }

    /// Where the admin endpoints listen, if they do.
    pub fn admin_addr(&self) -> Option<SocketAddr> {
        self.admin
    }

    /// Sets the cap of each host that has no rule; 0 is unlimited.
    pub fn set_max_connections(&self, cap: u32) {
        self.node.change(|settings| settings.caps.default = cap);
    }

    /// Adds or changes one rule; 0 is unlimited.
    pub fn set_host_limit(&self, hosts: HostPattern, cap: u32) {
        self.node.change(|settings| settings.caps.hosts.extend([(hosts, cap)]));
    }

    /// Replaces all rules in one step.
    pub fn replace_host_limits(&self, rules: impl IntoIterator<Item = (HostPattern, u32)>) {
        let rules = rules.into_iter().collect();
        self.node.change(|settings| settings.caps.hosts = rules);
    }

    /// Removes one rule, if it exists.
    pub fn remove_host_limit(&self, hosts: &HostPattern) {
        self.node.change(|settings| settings.caps.hosts.retain(|pattern, _| pattern != hosts));
    }

    /// The connections in use to `host` or `host:port`, across the fleet when there is Redis.
    ///
    /// Idle pooled connections are not in use.
    pub async fn active_connections(&self, host: &str) -> Result<u64, ProxyError> {
        let pattern: HostPattern = host.parse()?;
        let (host, port) =
            pattern.exact().ok_or_else(|| ProxyError(format!("{host:?} is not one host")))?;
        let key = self.node.settings.current().caps.key(host, port);
        self.node.upstreams.active(&key).await.map_err(|error| ProxyError(error.to_string()))
    }

    /// Stops accepting, waits up to `drain` for requests and tunnels, closes what is left, and
    /// releases its leases. A request that is still queued then gets a 503.
    pub async fn stop(self, drain: Duration) {
        drop(tokio::time::timeout(drain, self.node.drain()).await);
        self.node.close().await;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.node.start_draining();
        self.node.tasks.stopping.cancel();
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Proxy").field("address", &self.node.address).finish_non_exhaustive()
    }
}
