//! Which name a certificate is verified against.

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use tempfile::TempDir;
use tower_quota::*;

use super::{deployments::works, strict};
use crate::support::{
    eventually,
    redis::{Server, cluster_with, everyone_says, free_port},
    secs,
};

/// A self-signed certificate for one name.
struct Identity {
    certificate: String,
    folder: TempDir,
}

impl Identity {
    fn new(name: &str) -> Self {
        Self::with(name, IsCa::ExplicitNoCa)
    }

    fn with(name: &str, is_ca: IsCa) -> Self {
        let mut params = CertificateParams::new([name.to_owned()]).unwrap();
        params.is_ca = is_ca;
        let (key, folder) = (KeyPair::generate().unwrap(), TempDir::new().unwrap());
        let certificate = params.self_signed(&key).unwrap().pem();
        std::fs::write(folder.path().join("pem"), certificate.clone() + &key.serialize_pem())
            .unwrap();
        Self { certificate, folder }
    }

    /// For a server that also speaks TLS, on `port`.
    fn config(&self, port: u16) -> String {
        format!(
            "bind 127.0.0.1 -::1\ntls-port {port}\ntls-auth-clients no\n\
            tls-cert-file {0}\ntls-key-file {0}\ntls-ca-cert-file {0}",
            self.folder.path().join("pem").display()
        )
    }

    fn trusted_by(&self, builder: RedisBuilder) -> RedisBuilder {
        builder.timeout(secs(20)).tls_root_certificates(self.certificate.clone())
    }

    /// Three primaries that announce `127.0.0.1` and their TLS ports, and the first such port.
    async fn cluster(&self) -> (Vec<Server>, u16) {
        let ports = [free_port(), free_port(), free_port()];
        let configs =
            ports.map(|port| format!("{}\ncluster-announce-port {port}", self.config(port)));
        let nodes = cluster_with(configs.each_ref().map(String::as_str)).await;
        eventually("the TLS ports are announced", async || {
            ports.iter().all(|port| everyone_says(&nodes, &format!("127.0.0.1:{port}@")))
        })
        .await;
        (nodes, ports[0])
    }
}

async fn names_the_certificate(builder: RedisBuilder) {
    let error = builder.connect().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
}

async fn reaches_every_node(builder: RedisBuilder, nodes: &[Server]) {
    let store = strict(&builder.connect().await.unwrap(), Limit::per_day(5));
    for key in 0..60 {
        assert!(store.check(key).await.unwrap().is_allowed());
    }
    assert!(nodes.iter().all(|node| !node.keys().is_empty()));
}

#[tokio::test]
async fn a_cluster_that_announces_addresses_is_verified_against_the_urls_host() {
    let identity = Identity::new("localhost");
    let (nodes, port) = identity.cluster().await;
    let by_name = Redis::cluster([format!("rediss://localhost:{port}")]);
    reaches_every_node(identity.trusted_by(by_name.clone()), &nodes).await;

    names_the_certificate(Identity::new("localhost").trusted_by(by_name.clone())).await;
    names_the_certificate(identity.trusted_by(by_name).tls_server_name("other.test")).await;
    let by_address = Redis::cluster([format!("rediss://127.0.0.1:{port}")]);
    names_the_certificate(identity.trusted_by(by_address)).await;
}

#[tokio::test]
async fn a_server_name_verifies_every_node_of_a_cluster() {
    let identity = Identity::new("cache.test");
    let (nodes, port) = identity.cluster().await;
    let builder = identity.trusted_by(Redis::cluster([format!("rediss://127.0.0.1:{port}")]));
    reaches_every_node(builder.tls_server_name("cache.test"), &nodes).await;
}

#[tokio::test]
async fn a_server_name_verifies_one_server() {
    let (identity, port) = (Identity::new("cache.test"), free_port());
    let _server = Server::with(&identity.config(port), &[]).await;
    let builder = identity.trusted_by(Redis::builder(format!("rediss://127.0.0.1:{port}")));
    names_the_certificate(builder.clone()).await;
    names_the_certificate(builder.clone().tls_server_name("other.test")).await;
    works(builder.tls_server_name("cache.test")).await;
}

#[tokio::test]
async fn a_server_name_verifies_sentinels_and_their_primary() {
    let (identity, port, sentinel_port) = (Identity::new("cache.test"), free_port(), free_port());
    let _primary = Server::with(&identity.config(port), &[]).await;
    let watch = format!("tls-replication yes\nsentinel monitor main 127.0.0.1 {port} 1");
    let config = format!("{}\n{watch}", identity.config(sentinel_port));
    let sentinel = Server::with(&config, &["--sentinel"]).await;
    eventually("Sentinel has reached the primary", async || {
        !format!("{:?}", sentinel.run::<redis::Value>("SENTINEL MASTER main"))
            .contains("disconnected")
    })
    .await;
    let sentinels = [format!("rediss://127.0.0.1:{sentinel_port}")];
    let builder = identity.trusted_by(Redis::sentinel(sentinels, "rediss://main"));
    names_the_certificate(builder.clone()).await;
    works(builder.tls_server_name("cache.test")).await;
}

/// This is what `openssl req -x509` makes unless told otherwise.
#[tokio::test]
async fn an_authoritys_own_certificate_is_refused_as_a_servers() {
    let identity = Identity::with("127.0.0.1", IsCa::Ca(BasicConstraints::Unconstrained));
    let port = free_port();
    let _server = Server::with(&identity.config(port), &[]).await;
    let builder = identity.trusted_by(Redis::builder(format!("rediss://127.0.0.1:{port}")));
    let error = builder.connect().await.unwrap_err();
    assert!(error.to_string().contains("CaUsedAsEndEntity"), "{error}");
}

#[tokio::test]
async fn tls_options_without_a_tls_url_are_errors() {
    let (identity, server) = (Identity::new("cache.test"), Server::start().await);
    for builder in [
        server.builder(),
        Redis::cluster([server.url()]),
        Redis::sentinel([server.url()], "redis://main"),
    ] {
        for builder in [identity.trusted_by(builder.clone()), builder.tls_server_name("cache.test")]
        {
            let error = builder.connect_lazy().unwrap_err();
            assert_eq!(error.kind(), StoreErrorKind::InvalidInput);
            assert!(error.to_string().contains("rediss://"), "{error}");
        }
    }
}
