//! An origin that counts its own connections.

use std::{
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio_rustls::{TlsAcceptor, rustls};

#[derive(Default)]
pub struct Counts {
    open: AtomicUsize,
    peak: AtomicUsize,
    total: AtomicUsize,
}

impl Counts {
    pub fn open(&self) -> usize {
        self.open.load(SeqCst)
    }

    pub fn peak(&self) -> usize {
        self.peak.load(SeqCst)
    }

    pub fn total(&self) -> usize {
        self.total.load(SeqCst)
    }
}

/// Answers "hello" over HTTP on two ports, and over TLS on a third. `/slow` takes a second.
pub struct Origin {
    pub http: SocketAddr,
    pub other_port: SocketAddr,
    pub tls: SocketAddr,
    pub certificate: String,
    pub counts: Arc<Counts>,
}

impl Origin {
    pub async fn start() -> Self {
        let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = identity.signing_key.serialize_der().try_into().unwrap();
        let config = rustls::ServerConfig::builder_with_provider(
            rustls::crypto::aws_lc_rs::default_provider().into(),
        )
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key);
        let counts = Arc::<Counts>::default();
        Self {
            http: listen(&counts, None).await,
            other_port: listen(&counts, None).await,
            tls: listen(&counts, Some(Arc::new(config.unwrap()).into())).await,
            certificate: identity.cert.pem(),
            counts,
        }
    }

    pub fn urls(&self) -> [String; 3] {
        [
            format!("http://{}/", self.http),
            format!("http://{}/", self.other_port),
            format!("https://{}/", self.tls),
        ]
    }
}

async fn listen(counts: &Arc<Counts>, tls: Option<TlsAcceptor>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, counts) = (listener.local_addr().unwrap(), counts.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            counts.peak.fetch_max(counts.open.fetch_add(1, SeqCst) + 1, SeqCst);
            counts.total.fetch_add(1, SeqCst);
            let (counts, tls) = (counts.clone(), tls.clone());
            tokio::spawn(async move {
                let hello = service_fn(async |request: http::Request<hyper::body::Incoming>| {
                    if request.uri().path() == "/slow" {
                        tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                    }
                    Ok::<_, Infallible>(http::Response::new("hello".to_owned()))
                });
                // The runtime has one thread, so no accept can come between a close and its count.
                match tls {
                    None => drop(
                        http1::Builder::new().serve_connection(TokioIo::new(stream), hello).await,
                    ),
                    Some(tls) => {
                        if let Ok(stream) = tls.accept(stream).await {
                            drop(
                                http1::Builder::new()
                                    .serve_connection(TokioIo::new(stream), hello)
                                    .await,
                            );
                        }
                    }
                }
                counts.open.fetch_sub(1, SeqCst);
            });
        }
    });
    address
}

/// Sends 240 requests from 12 workers over all the origin's ports, and returns how many passed.
pub async fn crawl(proxies: &[SocketAddr], origin: &Origin) -> usize {
    let workers = (0..12).map(async |worker| {
        let root = reqwest::Certificate::from_pem(origin.certificate.as_bytes()).unwrap();
        let client = super::through(proxies[worker % proxies.len()])
            .tls_certs_only([root])
            .pool_max_idle_per_host(0)
            .build()
            .unwrap();
        let mut passed = 0;
        for url in origin.urls().iter().cycle().skip(worker).take(20) {
            if let Ok(response) = client.get(url).send().await {
                passed += usize::from(response.text().await.unwrap() == "hello");
            }
        }
        passed
    });
    futures_util::future::join_all(workers).await.iter().sum()
}
