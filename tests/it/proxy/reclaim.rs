//! Idle tunnels give way to requests that wait.

use super::{origin::Origin, *};
use crate::support::{eventually, logs::Logs, ms, redis::Server};

fn reclaiming(cap: u32) -> ProxyBuilder {
    builder().max_connections(cap).queue(secs(30)).reclaim_idle(ms(200))
}

/// How many of `count` parallel HTTPS requests from one httpx client pass.
async fn httpx(proxy: &Proxy, origin: &Origin, path: &str, count: usize) -> usize {
    let root = env!("CARGO_MANIFEST_DIR");
    let certificate = file(&origin.certificate);
    let output = tokio::process::Command::new("python3")
        .env("PYTHONPATH", format!("{root}/target/python"))
        .arg(format!("{root}/tests/it/proxy/httpx_client.py"))
        .arg(proxy.url())
        .arg(certificate.path())
        .args([format!("https://{}{path}", origin.tls), count.to_string()])
        .output()
        .await
        .expect("these tests need python3");
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "scripts/test.sh installs httpx: {errors}");
    String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
}

#[tokio::test]
async fn a_pooling_client_gets_all_its_requests_through_a_smaller_cap() {
    let (origin, proxy) = (Origin::start().await, reclaiming(5).start().await.unwrap());
    assert_eq!(httpx(&proxy, &origin, "/", 20).await, 20);
    assert_eq!(origin.counts.peak(), 5);
}

#[tokio::test]
async fn without_the_flag_its_pool_starves_it_and_one_warning_names_the_flag() {
    let (origin, logs) = (Origin::start().await, Logs::capture());
    let proxy = builder().max_connections(5).queue(secs(3)).start().await.unwrap();
    assert_eq!(httpx(&proxy, &origin, "/", 20).await, 5);
    assert_eq!(logs.count("--reclaim-idle"), 1);
}

#[tokio::test]
async fn session_tickets_are_not_taken_for_the_answer_to_a_slow_request() {
    let (origin, proxy) = (Origin::start().await, reclaiming(1).start().await.unwrap());
    assert_eq!(httpx(&proxy, &origin, "/slow", 2).await, 2);
}

#[tokio::test]
async fn one_tunnel_closes_for_each_waiter_on_any_proxy_and_it_is_the_longest_idle() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    let node = async || reclaiming(3).redis(server.builder()).start().await.unwrap();
    let (holder, other) = (node().await, node().await);
    let mut tunnels = Vec::new();
    for _ in 0..3 {
        tunnels.push(connect(holder.local_addr(), origin.http).await.1);
    }
    for index in [1, 0, 2] {
        assert!(is_alive(&mut tunnels[index]).await);
    }
    // With nobody waiting, nothing closes.
    assert!(timeout(ms(500), tunnels[1].rest()).await.is_err());

    let (status, _admitted) = connect(other.local_addr(), origin.http).await;
    assert_eq!((status, tunnels[1].rest().await), (200, String::new()));
    eventually("the handover is over", async || {
        server.keys().iter().all(|key| !key.contains("proxy-waiting"))
    })
    .await;
    assert!(is_alive(&mut tunnels[0]).await && is_alive(&mut tunnels[2]).await);
    assert_eq!(origin.counts.peak(), 3);
}

#[tokio::test]
async fn a_client_that_waits_for_its_answer_keeps_its_tunnel() {
    let (origin, proxy) = (Origin::start().await, reclaiming(1).start().await.unwrap());
    let (_, mut tunnel) = connect(proxy.local_addr(), origin.http).await;
    tunnel.send("GET /slow HTTP/1.1\r\nHost: x\r\n\r\n").await;
    let (answer, (status, _)) =
        tokio::join!(tunnel.until("hello"), connect(proxy.local_addr(), origin.http));
    assert!(answer.starts_with("HTTP/1.1 200") && status == 200);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn both_sockets_of_a_tunnel_have_keepalive() {
    let (origin, proxy) = (Origin::start().await, builder().start().await.unwrap());
    let _tunnel = connect(proxy.local_addr(), origin.http).await;
    // Columns 1 and 2 are the addresses, and 5 starts with the kind of timer that is running.
    let has_timer = |column: usize, port: u16| {
        std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            fields[column].ends_with(&format!(":{port:04X}")) && fields[5].starts_with("02:")
        })
    };
    eventually("the timers run", async || {
        has_timer(1, proxy.local_addr().port()) && has_timer(2, origin.http.port())
    })
    .await;
}
