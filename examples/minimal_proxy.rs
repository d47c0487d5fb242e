//! A forward proxy with at most two connections to each host: hyper behind a `RateLimitLayer`.
//!
//! It goes anywhere for anyone, so it listens on loopback. `forward-proxy` is the one to deploy.
//!
//! ```sh
//! cargo run --example minimal_proxy
//! curl -x http://127.0.0.1:8080 https://example.com/
//! ```

use bytes::Bytes;
use http::{HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{Either, Full};
use hyper::{body::Incoming, client, server};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use tokio::net::{TcpListener, TcpStream};
use tower::{BoxError, Layer, service_fn};
use tower_quota::{Limit, MemoryStore, Permit, RateLimitLayer, key};

type Answer = Response<Either<Incoming, Full<Bytes>>>;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    // With a `RedisStore` here, a fleet of these shares the cap.
    let store = MemoryStore::new(Limit::concurrent(2));
    let service = RateLimitLayer::new(key::Host, store).layer(service_fn(proxy));

    let port = std::env::var("PORT").unwrap_or("8080".to_owned());
    let listener = TcpListener::bind(format!("127.0.0.1:{port}")).await?;
    println!("Proxy listening on http://{}", listener.local_addr()?);
    loop {
        let (client, _) = listener.accept().await?;
        let service = TowerToHyperService::new(service.clone());
        let connection =
            server::conn::http1::Builder::new().serve_connection(TokioIo::new(client), service);
        tokio::spawn(connection.with_upgrades());
    }
}

/// Gets only the requests that have a slot. The layer answers the others with 429.
async fn proxy(request: Request<Incoming>) -> Result<Answer, BoxError> {
    let uri = request.uri();
    let address = format!("{}:{}", uri.host().unwrap_or_default(), uri.port_u16().unwrap_or(80));
    let Ok(origin) = TcpStream::connect(address).await else {
        return Ok(empty(StatusCode::BAD_GATEWAY));
    };
    if request.method() == Method::CONNECT {
        return Ok(tunnel(request, origin));
    }
    forward(request, origin).await
}

fn tunnel(mut request: Request<Incoming>, mut origin: TcpStream) -> Answer {
    // The layer frees the slot when the response ends, and this one ends at once. So the tunnel
    // keeps the permit, which holds the slot until it is dropped.
    let permit = request.extensions_mut().remove::<Permit>();
    tokio::spawn(async move {
        let mut client = TokioIo::new(hyper::upgrade::on(request).await?);
        tokio::io::copy_bidirectional(&mut client, &mut origin).await?;
        drop(permit);
        Ok::<(), BoxError>(())
    });
    empty(StatusCode::OK)
}

/// Needs no permit: the layer holds the slot until the response's body has been passed on.
async fn forward(mut request: Request<Incoming>, origin: TcpStream) -> Result<Answer, BoxError> {
    let (mut sender, connection) = client::conn::http1::handshake(TokioIo::new(origin)).await?;
    tokio::spawn(connection);
    *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    request.headers_mut().remove(header::PROXY_AUTHORIZATION);
    // An idle connection would hold no slot, so none is kept.
    request.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    Ok(sender.send_request(request).await?.map(Either::Left))
}

fn empty(status: StatusCode) -> Answer {
    let mut response = Response::new(Either::Right(Full::default()));
    *response.status_mut() = status;
    response
}
