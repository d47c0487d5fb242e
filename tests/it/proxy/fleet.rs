//! Proxy processes that share one Redis.

use super::{
    origin::{Origin, crawl},
    *,
};
use crate::support::{eventually, ms, redis::Server};

fn node(server: &Server, arguments: &str) -> (Process, SocketAddr) {
    run(&mut program(&format!(
        "--redis-addr 127.0.0.1:{} --redis-timeout 20s {arguments}",
        server.port
    )))
}

#[tokio::test]
async fn two_proxies_keep_one_cap_under_mixed_load() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    let [(_one, first), (_two, second)] =
        [(); 2].map(|()| node(&server, "--max-connections 3 --queue 25s"));
    assert_eq!(crawl(&[first, second], &origin).await, 240);
    assert_eq!(origin.counts.peak(), 3);
    eventually("nothing is left open", async || {
        origin.counts.open() == 0 && server.keys().is_empty()
    })
    .await;
}

#[tokio::test]
async fn only_uncapped_hosts_reuse_connections_and_no_request_refuses_the_next() {
    let server = Server::start().await;
    for (cap, connections) in [(0, 1), (1, 30)] {
        let (origin, proxy) = (
            Origin::start().await,
            builder().redis(server.builder()).max_connections(cap).start().await.unwrap(),
        );
        let client = through(proxy.local_addr()).build().unwrap();
        for _ in 0..30 {
            assert_eq!(
                client.get(&origin.urls()[0]).send().await.unwrap().text().await.unwrap(),
                "hello"
            );
        }
        assert_eq!((origin.counts.total(), origin.counts.peak()), (connections, 1));
        proxy.stop(secs(5)).await;
    }
}

#[tokio::test]
async fn a_tunnel_outlives_its_lease_and_a_killed_proxy_does_not() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    let (doomed, first) = node(&server, "--max-connections 1 --lease-ttl 2s");
    let second = builder().redis(server.builder()).max_connections(1).start().await.unwrap();
    let (_, mut tunnel) = connect(first, origin.http).await;
    for _ in 0..30 {
        assert_eq!(connect(second.local_addr(), origin.http).await.0, 429);
        tokio::time::sleep(ms(210)).await;
    }
    assert!(
        is_alive(&mut tunnel).await && second.active_connections("127.0.0.1").await.unwrap() == 1
    );
    doomed.signal("KILL");
    eventually("the slot is reclaimed", async || {
        connect(second.local_addr(), origin.http).await.0 == 200
    })
    .await;
    assert_eq!(origin.counts.peak(), 1);
}

#[tokio::test]
async fn a_signal_drains_releases_the_leases_and_exits_cleanly() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    for signal in ["TERM", "INT"] {
        let (mut process, proxy) = node(&server, "--max-connections 1 --drain-timeout 3s");
        let (_, mut tunnel) = connect(proxy, origin.http).await;
        process.signal(signal);
        eventually("it has stopped accepting", async || TcpStream::connect(proxy).await.is_err())
            .await;
        assert!(is_alive(&mut tunnel).await && server.keys().len() == 1);
        assert_eq!(tunnel.rest().await, "");
        assert!(process.0.wait().unwrap().success() && server.keys().is_empty());
    }
}

#[tokio::test]
async fn each_failure_policy_applies_to_capped_hosts_only() {
    let (mut server, origin) = (Server::start().await, Origin::start().await);
    let nodes = ["", "--on-redis-failure local", "--on-redis-failure Allow"]
        .map(|policy| node(&server, &format!("--host-limit 127.0.0.1=2 {policy}")));
    server.kill();
    assert_eq!(connect(nodes[0].1, origin.http).await.0, 503);
    for ((_, proxy), room) in nodes.iter().zip([0, 2, 10]) {
        assert_eq!(fill(*proxy, origin.http).await.len(), room);
        assert_eq!(connect(*proxy, format!("localhost:{}", origin.http.port())).await.0, 200);
    }
}

#[tokio::test]
async fn dprls_variables_work_as_they_are() {
    let (server, origin) = (Server::with("requirepass p%40@/x", &[]).await, Origin::start().await);
    let address = format!("127.0.0.1:{}", server.port);
    let variables = [
        ("REDIS_ADDR", &*address),
        ("REDIS_PASSWORD", "p%40@/x"),
        ("REDIS_DB", "2"),
        ("DPRL_MAX_CONNECTIONS", "2"),
    ];
    let (_process, proxy) = run(program("").envs(variables));
    let open = fill(proxy, origin.http).await;
    let mut database = redis::Client::open(format!("redis://:p%2540%40%2Fx@{address}/2")).unwrap();
    let leases =
        redis::cmd("ZCARD").arg("tq:v1:{proxy:s:127.0.0.1}:s:connections").query(&mut database);
    assert_eq!((open.len(), leases.unwrap()), (2, 2));
}

#[tokio::test]
async fn two_proxies_with_equal_demand_take_turns() {
    let (server, origin) = (Server::start().await, Origin::start().await);
    let nodes = [(); 2].map(|()| node(&server, "--max-connections 1 --queue 60s"));
    let served = std::cell::RefCell::new(Vec::new());
    let workers = [0, 1].repeat(4).into_iter().map(async |index| {
        while served.borrow().len() < 60 {
            let (status, _tunnel) = connect(nodes[index].1, origin.http).await;
            assert_eq!(status, 200);
            served.borrow_mut().push(index);
            tokio::time::sleep(ms(20)).await;
        }
    });
    futures_util::future::join_all(workers).await;
    let on_second: usize = served.borrow()[..60].iter().sum();
    assert!((24..=36).contains(&on_second), "{served:?}");
}
