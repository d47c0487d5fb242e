//! Nodes of a Cluster that go silent. None that is frozen here is ever thawed.

use futures_util::future::join_all;
use tower_quota::*;

use super::{cluster::connect, failures::Load, strict};
use crate::{
    behaviour::{left, passes},
    support::{
        eventually,
        logs::Logs,
        ms,
        redis::{Server, cluster, cluster_with, everyone_says, free_port, replica_in},
        relay::Relay,
        secs,
    },
};

const CAPACITY: u64 = 1_000_000;

fn roomy(redis: &Redis) -> RedisStore {
    strict(redis, Limit::fixed_window(CAPACITY, secs(86_400)))
}

/// Checks 60 keys at once, and returns those that failed.
async fn failing(store: &RedisStore) -> Vec<usize> {
    let results = join_all((0..60).map(|key| store.check(key).into_future())).await;
    (0..60).filter(|&key| results[key].is_err()).collect()
}

/// Which of those keys the node holds.
fn keys_of(node: &Server) -> Vec<usize> {
    let stored = node.keys();
    let keys: Vec<_> = (0..60).filter(|key| stored.contains(&stored_name(*key))).collect();
    assert!(!keys.is_empty());
    keys
}

fn stored_name(key: usize) -> String {
    format!("tq:v1:{{api:n:{key}}}")
}

/// The subcommand has its own line since Redis 7.
fn slot_queries(nodes: &[Server]) -> u64 {
    nodes.iter().map(|node| node.calls("cluster|slots") + node.calls("cluster")).sum()
}

/// A Cluster whose second primary announces a relay as its address.
async fn cluster_with_a_relay() -> (Vec<Server>, Relay) {
    let port = free_port();
    let nodes = cluster_with(["", &format!("cluster-announce-port {port}"), ""]).await;
    let relay = Relay::start(port, nodes[1].port).await;
    eventually("the relay is announced", async || everyone_says(&nodes, &format!(":{port}@")))
        .await;
    (nodes, relay)
}

#[tokio::test]
async fn a_frozen_primarys_keys_are_served_by_its_promoted_replica() {
    let (logs, nodes) = (Logs::capture(), cluster().await);
    let replica = replica_in(&nodes, 0).await;
    // The only address that it is given is the one that freezes.
    let redis = connect(&nodes[..1], secs(2)).await;
    let store = roomy(&redis);
    assert_eq!(failing(&store).await, [0; 0]);
    let its_keys = keys_of(&nodes[0]);
    eventually("the counts are replicated", async || replica.keys() == nodes[0].keys()).await;

    nodes[0].signal("STOP");
    assert_eq!(failing(&store).await, its_keys);
    // Only now, so that a busy machine causes no other failover.
    for node in [&nodes[1], &nodes[2], &replica] {
        node.run::<()>("CONFIG SET cluster-node-timeout 1500");
    }
    eventually("the replica is promoted", async || {
        replica.run::<String>("INFO replication").contains("role:master")
    })
    .await;
    eventually("its keys are served", async || store.peek(its_keys[0]).await.is_ok()).await;
    assert_eq!(store.peek(its_keys[0]).await.unwrap().remaining(), CAPACITY - 1);
    eventually("all is well", async || failing(&store).await.is_empty() && !redis.is_degraded())
        .await;
    assert_eq!((logs.count("WARN"), logs.count("INFO")), (1, 1), "{}", logs.text());
}

#[tokio::test]
async fn a_primary_that_is_frozen_at_connect_fails_only_its_own_keys() {
    let nodes = cluster().await;
    let _replica = replica_in(&nodes, 1).await;
    assert_eq!(failing(&roomy(&connect(&nodes, secs(20)).await)).await, [0; 0]);
    let its_keys = keys_of(&nodes[0]);
    nodes[0].signal("STOP");

    let redis = connect(&nodes, secs(2)).await;
    let store = roomy(&redis);
    // For long enough that several attempts to reach it begin and end.
    for _ in 0..20 {
        assert_eq!(failing(&store).await, its_keys);
        tokio::time::sleep(ms(200)).await;
    }
    assert!(redis.is_degraded());
}

#[tokio::test]
async fn a_frozen_replica_fails_no_key_while_a_slot_moves() {
    let nodes = cluster().await;
    let replica = replica_in(&nodes, 2).await;
    let connections = replica.stat("total_connections_received");
    let redis = connect(&nodes, secs(2)).await;
    let store = roomy(&redis);
    assert_eq!(failing(&store).await, [0; 0]);
    // The one is this question's own.
    assert_eq!(replica.stat("total_connections_received"), connections + 1);
    replica.signal("STOP");

    let (from, to) = (&nodes[0], &nodes[1]);
    let key = keys_of(from)[0];
    let slot: u16 = from.run(&format!("CLUSTER KEYSLOT {}", stored_name(key)));
    let id = |node: &Server| node.run::<String>("CLUSTER MYID");
    for (node, command) in [
        (to, format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from))),
        (from, format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to))),
        (from, format!("MIGRATE 127.0.0.1 {} {} 0 5000", to.port, stored_name(key))),
        (to, format!("CLUSTER SETSLOT {slot} NODE {}", id(to))),
        (from, format!("CLUSTER SETSLOT {slot} NODE {}", id(to))),
    ] {
        node.run::<()>(&command);
        for _ in 0..3 {
            assert_eq!(failing(&store).await, [0; 0], "after {command}");
        }
    }
    assert_eq!(store.peek(key).await.unwrap().remaining(), CAPACITY - 16);
    assert!(!redis.is_degraded());
}

#[tokio::test]
async fn a_half_open_connection_to_a_node_is_replaced() {
    let (nodes, relay) = cluster_with_a_relay().await;
    let redis = connect(&nodes[..1], secs(2)).await;
    let store = roomy(&redis);
    assert_eq!(failing(&store).await, [0; 0]);
    let (its_keys, before) = (keys_of(&nodes[1]), relay.accepted());
    relay.silence();
    eventually("every key is served", async || {
        let failed = failing(&store).await;
        assert!(failed.iter().all(|key| its_keys.contains(key)), "{failed:?}");
        failed.is_empty() && !redis.is_degraded()
    })
    .await;
    assert!(before > 0 && relay.accepted() > before);
}

#[tokio::test]
async fn a_half_open_connection_to_one_server_is_replaced() {
    let server = Server::start().await;
    let relay = Relay::start(free_port(), server.port).await;
    let redis = Redis::builder(relay.url()).timeout(secs(1)).connect().await.unwrap();
    let store = roomy(&redis);
    relay.silence();
    eventually("every key is served", async || failing(&store).await.is_empty()).await;
    assert!(relay.accepted() > 1);
}

#[tokio::test]
async fn a_refund_whose_reply_is_lost_is_not_repeated() {
    let port = free_port();
    let nodes = cluster_with([&format!("cluster-announce-port {port}")]).await;
    let relay = Relay::start(port, nodes[0].port).await;
    let redis = Redis::cluster([relay.url()]).timeout(secs(20)).connect().await.unwrap();
    let store = strict(&redis, Limit::fixed_window(10, secs(86_400)));
    assert_eq!(passes(&store, 5).await, 5);
    let before = relay.accepted();
    relay.lose_next_reply();
    let _ = store.refund("k", 1).await;
    eventually("it has reconnected", async || store.peek("k").await.is_ok()).await;
    assert!(relay.accepted() > before);
    assert_eq!(left(&store).await, 6.0);
}

#[tokio::test]
async fn a_node_that_refuses_connections_is_logged_when_it_goes_and_when_it_is_back() {
    let (logs, mut nodes) = (Logs::capture(), cluster().await);
    let redis = connect(&nodes, secs(2)).await;
    let (store, address) = (roomy(&redis), format!("127.0.0.1:{}", nodes[1].port));
    assert_eq!(failing(&store).await, [0; 0]);
    let (its_keys, quiet) = (keys_of(&nodes[1]), logs.text().lines().count());

    nodes[1].kill();
    for _ in 0..50 {
        assert_eq!(failing(&store).await, its_keys);
        tokio::time::sleep(ms(40)).await;
    }
    let said = logs.text();
    assert!(said.lines().count() == quiet + 1 && logs.count("WARN") == 1, "{said}");
    assert!(said.lines().last().unwrap().contains(&address), "{said}");

    nodes[1].restart().await;
    eventually("it is back", async || failing(&store).await.is_empty() && !redis.is_degraded())
        .await;
    // A node that has just started says CLUSTERDOWN, which is a new cause.
    let warnings = logs.count("WARN") - logs.count("cluster is down").min(1);
    assert_eq!((warnings, logs.count("INFO")), (1, 1), "{}", logs.text());
}

#[tokio::test]
async fn slots_are_asked_for_only_at_connect_while_all_is_well() {
    let nodes = cluster().await;
    let reset = || nodes.iter().for_each(|node| node.run("CONFIG RESETSTAT"));
    reset();
    let redis = connect(&nodes, secs(20)).await;
    let mut load = Load::on(&redis);
    load.until(false).await;
    assert!(slot_queries(&nodes) > 0);
    reset();
    tokio::time::sleep(ms(1_500)).await;
    drop(load);
    tokio::time::sleep(ms(2_500)).await;
    assert_eq!(slot_queries(&nodes), 0);
}
