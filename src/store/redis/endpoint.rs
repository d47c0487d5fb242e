//! Where Redis is, and how to open a connection to it.

use std::time::Duration;

use bb8_redis::{RedisConnectionManager, bb8::Pool};
use redis::{AsyncConnectionConfig, Client, ConnectionInfo, IntoConnectionInfo, RedisResult};

use super::connection::{Connection, Transport};

/// What the user named. It holds passwords, so it has no `Debug`.
#[derive(Clone)]
pub(super) enum Address {
    Server(String),
    Pool(Pool<RedisConnectionManager>),
    #[cfg(feature = "redis-sentinel")]
    Sentinel {
        sentinels: Vec<String>,
        primary: String,
    },
    #[cfg(feature = "redis-cluster")]
    Cluster(Vec<String>),
}

#[derive(Clone, Default)]
pub(super) struct Tls {
    #[cfg(feature = "redis-tls")]
    pub certificates: Option<redis::TlsCertificates>,
}

pub(super) enum Endpoint {
    Server(Box<Client>),
    Pool(Pool<RedisConnectionManager>),
    #[cfg(feature = "redis-sentinel")]
    Sentinel(Box<tokio::sync::Mutex<redis::sentinel::SentinelClient>>),
    #[cfg(feature = "redis-cluster")]
    Cluster(Box<redis::cluster::ClusterClient>),
}

impl Endpoint {
    /// Checks the address without touching the network.
    pub(super) fn new(address: Address, tls: &Tls) -> RedisResult<Self> {
        Ok(match address {
            Address::Server(url) => Self::Server(tls.client(parse(&url)?)?.into()),
            Address::Pool(pool) => Self::Pool(pool),
            #[cfg(feature = "redis-sentinel")]
            Address::Sentinel { sentinels, primary } => {
                Self::Sentinel(Box::new(sentinel(&sentinels, &primary, tls)?.into()))
            }
            #[cfg(feature = "redis-cluster")]
            Address::Cluster(urls) => Self::Cluster(cluster(&urls, tls)?.into()),
        })
    }

    pub(super) fn is_cluster(&self) -> bool {
        #[cfg(feature = "redis-cluster")]
        if let Self::Cluster(_) = self {
            return true;
        }
        false
    }

    /// The caller bounds the time that this takes; `timeout` is for each later command.
    pub(super) async fn open(&self, timeout: Duration) -> RedisResult<Connection> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let transport = match self {
            Self::Server(client) => Transport::Single(
                client.get_multiplexed_async_connection_with_config(&config).await?,
            ),
            // A connection of our own: a check-out costs a ping, and the pool never sees one die.
            Self::Pool(pool) => {
                let mut connection = pool.dedicated_connection().await?;
                connection.set_response_timeout(2 * timeout);
                Transport::Single(connection)
            }
            #[cfg(feature = "redis-sentinel")]
            Self::Sentinel(sentinel) => Transport::Single(
                sentinel.lock().await.get_async_connection_with_config(&config).await?,
            ),
            #[cfg(feature = "redis-cluster")]
            Self::Cluster(client) => {
                let config = redis::cluster::ClusterConfig::new().set_response_timeout(timeout);
                Transport::Cluster(client.get_async_connection_with_config(config).await?)
            }
        };
        Ok(Connection { transport, timeout })
    }
}

impl Tls {
    fn client(&self, info: ConnectionInfo) -> RedisResult<Client> {
        #[cfg(feature = "redis-tls")]
        if let Some(certificates) = &self.certificates {
            return Client::build_with_tls(info, certificates.clone());
        }
        Client::open(info)
    }
}

fn parse(url: &str) -> RedisResult<ConnectionInfo> {
    let info = url.trim().into_connection_info()?;
    #[cfg(feature = "redis-tls")]
    if let redis::ConnectionAddr::TcpTls { .. } = info.addr() {
        // rustls panics if the build has two providers and the app has chosen neither.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    Ok(info.set_tcp_settings(tcp))
}

#[cfg(feature = "redis-sentinel")]
fn sentinel(
    sentinels: &[String],
    primary: &str,
    tls: &Tls,
) -> RedisResult<redis::sentinel::SentinelClient> {
    use redis::sentinel::{SentinelClientBuilder, SentinelServerType};

    let sentinels = sentinels.iter().map(|url| parse(url)).collect::<RedisResult<Vec<_>>>()?;
    let primary = parse(primary)?;
    let (redis::ConnectionAddr::Tcp(name, _) | redis::ConnectionAddr::TcpTls { host: name, .. }) =
        primary.addr()
    else {
        return Err(
            (redis::ErrorKind::InvalidClientConfig, "write the primary as redis://NAME").into()
        );
    };
    let is_tls =
        |info: &ConnectionInfo| matches!(info.addr(), redis::ConnectionAddr::TcpTls { .. });
    let addresses = sentinels.iter().map(|info| info.addr().clone());
    let mut builder = SentinelClientBuilder::new(addresses, name, SentinelServerType::Master)?
        .set_client_to_redis_db(primary.redis_settings().db())
        .set_client_to_redis_tcp_settings(primary.tcp_settings().clone());
    let first = sentinels.first().map(ConnectionInfo::redis_settings);
    builder = first
        .and_then(|login| login.username())
        .into_iter()
        .fold(builder, SentinelClientBuilder::set_client_to_sentinel_username);
    builder = first
        .and_then(|login| login.password())
        .into_iter()
        .fold(builder, SentinelClientBuilder::set_client_to_sentinel_password);
    builder = primary
        .redis_settings()
        .username()
        .into_iter()
        .fold(builder, SentinelClientBuilder::set_client_to_redis_username);
    builder = primary
        .redis_settings()
        .password()
        .into_iter()
        .fold(builder, SentinelClientBuilder::set_client_to_redis_password);
    if is_tls(&primary) {
        builder = builder.set_client_to_redis_tls_mode(redis::TlsMode::Secure);
    }
    #[cfg(feature = "redis-tls")]
    if let Some(certificates) = &tls.certificates {
        if is_tls(&primary) {
            builder = builder.set_client_to_redis_certificates(certificates.clone());
        }
        if sentinels.iter().any(is_tls) {
            builder = builder.set_client_to_sentinel_certificates(certificates.clone());
        }
    }
    let _ = tls;
    builder.build()
}

#[cfg(feature = "redis-cluster")]
fn cluster(urls: &[String], tls: &Tls) -> RedisResult<redis::cluster::ClusterClient> {
    let nodes = urls.iter().map(|url| parse(url)).collect::<RedisResult<Vec<_>>>()?;
    // The default pauses between retries are far longer than a call's deadline.
    let builder = redis::cluster::ClusterClient::builder(nodes)
        .tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true))
        .retries(2)
        .min_retry_wait(2)
        .max_retry_wait(30);
    #[cfg(feature = "redis-tls")]
    let builder =
        tls.certificates.iter().cloned().fold(builder, redis::cluster::ClusterClientBuilder::certs);
    let _ = tls;
    builder.build()
}
