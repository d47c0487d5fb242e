use tower_quota::Limit;

use super::{
    origin::{Origin, crawl},
    *,
};
use crate::support::{eventually, ms, redis::Server};

#[tokio::test]
async fn a_slot_lasts_as_long_as_its_socket() {
    let (origin, proxy) =
        (Origin::start().await, builder().max_connections(3).start().await.unwrap());
    let mut tunnels = fill(proxy.local_addr(), origin.http).await;
    assert_eq!((tunnels.len(), proxy.active_connections("127.0.0.1").await.unwrap()), (3, 3));

    let request =
        format!("CONNECT {} HTTP/1.1\r\n\r\nGET http://{0}/ HTTP/1.1\r\n\r\n", origin.other_port);
    let refusal = Wire::open(proxy.local_addr(), &request).await.rest().await;
    assert!(
        refusal.starts_with("HTTP/1.1 429") && refusal.matches("HTTP/1.1").count() == 1,
        "{refusal}"
    );
    assert!(
        refusal.contains("retry-after: 1\r\n")
            && refusal.contains("error=connection_limit_reached")
    );
    let client = through(proxy.local_addr()).build().unwrap();
    assert_eq!(client.get(&origin.urls()[0]).send().await.unwrap().status(), 429);

    tunnels.pop();
    eventually("a slot is free", async || connect(proxy.local_addr(), origin.http).await.0 == 200)
        .await;
    assert_eq!(origin.counts.peak(), 3);
}

#[tokio::test]
async fn the_origin_never_sees_more_than_its_cap_under_mixed_load() {
    for (queue, least) in [(secs(20), 240), (secs(0), 3)] {
        let (origin, proxy) = (
            Origin::start().await,
            builder().max_connections(3).queue(queue).start().await.unwrap(),
        );
        assert!(crawl(&[proxy.local_addr()], &origin).await >= least);
        assert_eq!(origin.counts.peak(), 3);
    }
}

#[tokio::test]
async fn an_idle_connection_is_reused_or_makes_way() {
    let (origin, proxy) =
        (Origin::start().await, builder().max_connections(1).start().await.unwrap());
    let client = through(proxy.local_addr()).build().unwrap();
    for (url, opened) in origin.urls()[..2].iter().zip([1, 2]) {
        for _ in 0..20 {
            assert_eq!(client.get(url).send().await.unwrap().text().await.unwrap(), "hello");
            assert_eq!(client.head(url).send().await.unwrap().status(), 200);
        }
        assert_eq!(origin.counts.total(), opened);
    }
    assert_eq!(fill(proxy.local_addr(), origin.http).await.len(), 1);
    assert_eq!(origin.counts.peak(), 1);
}

#[tokio::test]
async fn a_host_has_one_cap_however_it_is_spelled_and_a_port_can_have_its_own() {
    let origin = Origin::start().await;
    let own_port = format!("LOCALHOST.:{}", origin.other_port.port()).parse().unwrap();
    let proxy = builder().max_connections(3).host_limit(own_port, 1).start().await.unwrap();
    let mut open = Vec::new();
    for host in
        ["LocalHost", "localhost.", "localhost", "127.1", "0x7f000001", "[::ffff:127.0.0.1]"]
    {
        let (status, tunnel) =
            connect(proxy.local_addr(), format!("{host}:{}", origin.http.port())).await;
        assert_eq!(status, 200, "{host}");
        open.push(tunnel);
    }
    for (host, port, room) in [
        ("localhost", origin.tls, 0),
        ("127.0.0.1", origin.other_port, 0),
        ("localhost", origin.other_port, 1),
    ] {
        assert_eq!(fill(proxy.local_addr(), format!("{host}:{}", port.port())).await.len(), room);
    }
}

#[tokio::test]
async fn caps_change_while_running_and_count_what_is_open() {
    let (origin, proxy) = (Origin::start().await, builder().start().await.unwrap());
    let host = || "127.0.0.1".parse().unwrap();
    let mut open = vec![connect(proxy.local_addr(), origin.http).await.1];
    let mut expect = async |total: usize| {
        open.extend(fill(proxy.local_addr(), origin.http).await);
        assert_eq!(open.len(), total);
    };
    proxy.set_max_connections(2);
    expect(2).await;
    proxy.set_host_limit(host(), 3);
    expect(3).await;
    proxy.set_max_connections(5);
    expect(3).await;
    proxy.replace_host_limits([(host(), 4)]);
    expect(4).await;
    proxy.remove_host_limit(&host());
    expect(5).await;
    proxy.set_host_limit(host(), 0);
    expect(15).await;
}

#[tokio::test]
async fn the_rate_counts_a_tunnel_once_and_the_status_can_be_chosen() {
    let origin = Origin::start().await;
    let proxy = builder()
        .rate(Limit::per_hour(2))
        .reject_status(http::StatusCode::BAD_GATEWAY)
        .start()
        .await
        .unwrap();
    let (_, mut tunnel) = connect(proxy.local_addr(), origin.http).await;
    assert!(is_alive(&mut tunnel).await && is_alive(&mut tunnel).await);
    let client = through(proxy.local_addr()).build().unwrap();
    let passed = client.get(&origin.urls()[0]).send().await.unwrap();
    assert!(passed.status() == 200 && !passed.headers().contains_key("x-ratelimit-limit"));
    let refused = client.get(&origin.urls()[0]).send().await.unwrap();
    assert!(refused.status() == 502 && refused.headers().contains_key("retry-after"));
}

#[tokio::test]
async fn a_client_that_leaves_the_queue_is_never_dialled_for() {
    let (origin, proxy) = (
        Origin::start().await,
        builder().max_connections(1).queue(secs(60)).start().await.unwrap(),
    );
    let (_, held) = connect(proxy.local_addr(), origin.http).await;
    let mut leaver =
        Wire::open(proxy.local_addr(), &format!("CONNECT {} HTTP/1.1\r\n\r\n", origin.http)).await;
    leaver.0.shutdown().await.unwrap();
    assert_eq!(leaver.rest().await, "");
    drop(held);
    assert!(is_alive(&mut connect(proxy.local_addr(), origin.http).await.1).await);
    assert_eq!(origin.counts.total(), 2);
}

#[tokio::test]
async fn a_raised_cap_admits_those_who_are_waiting() {
    let (origin, proxy) = (
        Origin::start().await,
        builder().max_connections(1).queue(secs(600)).start().await.unwrap(),
    );
    let _held = connect(proxy.local_addr(), origin.http).await;
    let mut waiter =
        Wire::open(proxy.local_addr(), &format!("CONNECT {} HTTP/1.1\r\n\r\n", origin.http)).await;
    assert!(timeout(ms(200), waiter.head()).await.is_err());
    proxy.set_max_connections(2);
    assert!(waiter.head().await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn a_refused_upload_can_finish_sending_and_read_its_refusal() {
    let (origin, proxy) =
        (Origin::start().await, builder().rate(Limit::per_hour(0)).start().await.unwrap());
    let request = format!(
        "POST http://{}/ HTTP/1.1\r\nContent-Length: 8000000\r\n\r\n{}",
        origin.http,
        "x".repeat(8_000_000)
    );
    assert!(
        Wire::open(proxy.local_addr(), &request).await.head().await.starts_with("HTTP/1.1 429")
    );
}

#[tokio::test]
async fn stop_drains_tunnels_up_to_its_deadline() {
    for (drain, client_leaves) in [(secs(600), true), (ms(200), false)] {
        let (origin, proxy) = (Origin::start().await, builder().start().await.unwrap());
        let address = proxy.local_addr();
        let (_, mut tunnel) = connect(address, origin.http).await;
        let stopped = tokio::spawn(proxy.stop(drain));
        eventually("it has stopped accepting", async || TcpStream::connect(address).await.is_err())
            .await;
        if client_leaves {
            assert!(is_alive(&mut tunnel).await && !stopped.is_finished());
            tunnel.0.shutdown().await.unwrap();
        }
        assert_eq!(tunnel.rest().await, "");
        timeout(secs(30), stopped).await.unwrap().unwrap();
    }
    builder().serve(async {}, secs(600)).await.unwrap();
}

/// Sends a CONNECT, and returns once it is the `depth`-th in the queue.
async fn queued(proxy: &Proxy, target: SocketAddr, depth: usize) -> Wire {
    let wire = Wire::open(proxy.local_addr(), &format!("CONNECT {target} HTTP/1.1\r\n\r\n")).await;
    eventually("it is queued", async || {
        let metrics = admin(proxy.admin_addr().unwrap().port(), "/metrics").await;
        metrics.contains(&format!("queue_depth {depth}\n"))
    })
    .await;
    wire
}

fn queueing() -> ProxyBuilder {
    builder().max_connections(1).queue(secs(600)).admin_addr(([127, 0, 0, 1], 0))
}

#[tokio::test]
async fn a_raised_cap_serves_waiters_in_order() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    for builder in [queueing(), queueing().redis(server.builder())] {
        let proxy = builder.start().await.unwrap();
        let _held = connect(proxy.local_addr(), origin.http).await;
        let mut waiters = Vec::new();
        for depth in 1..=10 {
            waiters.push(queued(&proxy, origin.http, depth).await);
        }
        // Each raise has room for just two, so any other order would leave these waiting.
        for (pair, cap) in waiters.chunks_mut(2).zip([3, 5, 7, 9, 11]) {
            proxy.set_max_connections(cap);
            for waiter in pair {
                assert!(waiter.head().await.starts_with("HTTP/1.1 200"));
            }
        }
    }
}

#[tokio::test]
async fn a_waiter_is_counted_under_a_port_rule_that_came_while_it_waited() {
    let (origin, proxy) = (Origin::start().await, queueing().start().await.unwrap());
    let (_, held) = connect(proxy.local_addr(), origin.http).await;
    let mut waiter = queued(&proxy, origin.other_port, 1).await;
    proxy.set_host_limit(origin.other_port.to_string().parse().unwrap(), 1);
    drop(held);
    assert!(waiter.head().await.starts_with("HTTP/1.1 200"));
    let active = async |host: &str| proxy.active_connections(host).await.unwrap();
    assert_eq!((active("127.0.0.1").await, active(&origin.other_port.to_string()).await), (0, 1));
}

#[tokio::test]
async fn a_request_that_is_still_queued_when_the_drain_ends_gets_a_503() {
    let (origin, proxy) = (Origin::start().await, queueing().start().await.unwrap());
    let _held = connect(proxy.local_addr(), origin.http).await;
    let mut waiters = [queued(&proxy, origin.http, 1).await, queued(&proxy, origin.http, 2).await];
    proxy.stop(ms(50)).await;
    for waiter in &mut waiters {
        let response = waiter.rest().await;
        assert!(
            response.starts_with("HTTP/1.1 503") && response.ends_with("stopping\n"),
            "{response}"
        );
    }
}

#[tokio::test]
async fn a_hosts_rate_replaces_the_default_and_a_ports_does_not_split_the_cap() {
    let origin = Origin::start().await;
    let proxy = builder()
        .max_connections(5)
        .rate(Limit::per_hour(1))
        .host_rate("127.0.0.1".parse().unwrap(), Limit::per_hour(3))
        .host_rate(origin.tls.to_string().parse().unwrap(), Limit::unlimited())
        .start()
        .await
        .unwrap();
    let by_host = fill(proxy.local_addr(), origin.http).await;
    let by_port = fill(proxy.local_addr(), origin.tls).await;
    let by_default = fill(proxy.local_addr(), format!("localhost:{}", origin.http.port())).await;
    assert_eq!((by_host.len(), by_port.len(), by_default.len()), (3, 2, 1));
}

#[tokio::test]
async fn the_minimal_example_holds_a_slot_for_each_tunnel() {
    let origin = Origin::start().await;
    let (_process, proxy) = run(&mut example("minimal_proxy"));
    assert!(proxy.ip().is_loopback());
    let client = through(proxy).build().unwrap();
    let get = async || client.get(&origin.urls()[0]).send().await.unwrap();
    assert_eq!(get().await.text().await.unwrap(), "hello");

    let mut tunnels = fill(proxy, origin.http).await;
    assert_eq!((tunnels.len(), get().await.status().as_u16()), (2, 429));
    assert!(is_alive(&mut tunnels[0]).await);
    tunnels.pop();
    eventually("a slot is free", async || get().await.status() == 200).await;
}
