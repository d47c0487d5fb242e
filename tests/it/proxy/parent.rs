//! A proxy that goes through another.

use super::{
    origin::{Origin, crawl},
    *,
};
use crate::support::redis::free_port;

fn below(parent: &str) -> ProxyBuilder {
    builder().upstream_proxy(parent.parse().unwrap())
}

#[tokio::test]
async fn tunnels_and_plain_requests_go_through_the_parent_under_the_same_cap() {
    let origin = Origin::start().await;
    let parent = builder().basic_auth("ada", "p@ss:").start().await.unwrap();
    let url = format!("http://ada:p%40ss%3A@{}", parent.local_addr());
    let proxy = below(&url).max_connections(3).queue(secs(20)).start().await.unwrap();
    assert_eq!(crawl(&[proxy.local_addr()], &origin).await, 240);

    let client = through(proxy.local_addr()).build().unwrap();
    let response = client.get(&origin.urls()[0]).send().await.unwrap();
    assert_eq!(response.headers().get_all("via").iter().count(), 2);
    drop(response);
    let unqueued = below(&url).max_connections(2).start().await.unwrap();
    assert_eq!(fill(unqueued.local_addr(), origin.http).await.len(), 2);
}

#[tokio::test]
async fn the_parent_gets_its_own_credentials_and_resolves_the_name() {
    let parent = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://ada:pw@{}", parent.local_addr().unwrap());
    let proxy = below(&url).basic_auth("bob", "pw").start().await.unwrap();
    for target in ["GET http://origin.test/a?b", "CONNECT origin.test:443"] {
        let request = format!("{target} HTTP/1.1\r\nProxy-Authorization: Basic Ym9iOnB3\r\n\r\n");
        let mut client = Wire::open(proxy.local_addr(), &request).await;
        let mut parent = Wire(parent.accept().await.unwrap().0);
        let head = parent.head().await;
        assert!(head.starts_with(target) && head.contains("Basic YWRhOnB3"), "{head}");
        assert!(!head.contains("Ym9iOnB3"), "{head}");
        parent.send("HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nearly").await;
        assert!(client.until("early").await.starts_with("HTTP/1.1 200"));
    }
}

#[tokio::test]
async fn trouble_with_the_parent_is_named() {
    let origin = Origin::start().await;
    let strict = builder().basic_auth("ada", "pw").connect_ports(1..=1).start().await.unwrap();
    let full = builder().rate(tower_quota::Limit::per_hour(0)).start().await.unwrap();
    let strict = strict.local_addr();
    let (tunnel, plain) =
        (format!("CONNECT {}", origin.http), format!("GET http://{}/", origin.http));
    for (parent, request, status, detail) in [
        (format!("http://{strict}"), &tunnel, 502, "wants other credentials"),
        (format!("http://ada:no@{strict}"), &plain, 502, "wants other credentials"),
        (format!("http://ada:pw@{strict}"), &tunnel, 403, "upstream proxy forbids"),
        (full.url(), &tunnel, 429, "upstream proxy is limiting"),
        (format!("http://127.0.0.1:{}", free_port()), &plain, 502, "connect to the upstream proxy"),
    ] {
        let proxy = below(&parent).start().await.unwrap();
        let mut client =
            Wire::open(proxy.local_addr(), &format!("{request} HTTP/1.0\r\n\r\n")).await;
        let response = client.rest().await;
        assert!(
            response[9..].starts_with(&status.to_string()) && response.contains(detail),
            "{response}"
        );
    }
}

#[test]
fn a_parents_url_is_checked_and_its_password_never_shown() {
    use tower_quota::proxy::UpstreamProxy;
    for url in
        ["egress:3128", "https://a:hunter2@egress", "socks5://egress", "http://a:hunter2/@egress"]
    {
        let error = url.parse::<UpstreamProxy>().unwrap_err().to_string();
        assert!(error.contains("a good example") && !error.contains("hunter2"), "{error}");
    }
    let parent: UpstreamProxy = "http://a:hunter2@[::1]".parse().unwrap();
    assert!(format!("{parent:?}").contains("Sensitive"));
}
