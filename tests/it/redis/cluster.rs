use futures_util::future::{join_all, try_join_all};
use tower_quota::*;

use super::{
    deployments::{COMMANDS, works},
    strict,
};
use crate::{
    behaviour::{passes, remaining},
    support::{
        eventually, ms,
        redis::{Server, cluster, cluster_with},
        secs,
    },
};

pub async fn connect(nodes: &[Server], timeout: std::time::Duration) -> Redis {
    Redis::cluster(nodes.iter().map(Server::url)).timeout(timeout).connect().await.unwrap()
}

#[tokio::test]
async fn one_keys_limits_share_a_slot_and_keys_spread_over_the_nodes() {
    let nodes = cluster().await;
    let limits = [
        Limit::per_day(2).block_for(secs(60)),
        Limit::sliding_window(9, secs(600)),
        Limit::concurrent(9),
    ];
    let store = strict(&connect(&nodes, secs(20)).await, limits);
    assert_eq!(passes(&store, 4).await, 2);
    nodes.iter().for_each(|node| node.run("SCRIPT FLUSH"));
    drop(try_join_all((0..300).map(|key| store.check(key).into_future())).await.unwrap());
    assert!(nodes.iter().all(|node| node.keys().len() > 50));
    store.clear().await.unwrap();
    eventually("all keys are gone", async || nodes.iter().all(|node| node.keys().is_empty())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_moved_under_load_loses_no_count() {
    let nodes = cluster().await;
    let store = strict(&connect(&nodes, secs(20)).await, Limit::fixed_window(2_000, secs(3_600)));
    assert_eq!(passes(&store, 1).await, 1);
    let callers = (0..8).map(|_| {
        let store = store.clone();
        tokio::spawn(async move {
            let mut passed = 0;
            for _ in 0..300 {
                passed += passes(&store, 1).await;
                tokio::time::sleep(ms(2)).await;
            }
            passed
        })
    });
    let callers: Vec<_> = callers.collect();

    let (key, from) =
        ("tq:v1:{api:s:k}", nodes.iter().position(|node| !node.keys().is_empty()).unwrap());
    let (from, to) = (&nodes[from], &nodes[(from + 1) % 3]);
    let (slot, id) = (from.run::<u16>(&format!("CLUSTER KEYSLOT {key}")), |node: &Server| {
        node.run::<String>("CLUSTER MYID")
    });
    let progress = async || {
        let before = store.peek("k").await.unwrap().remaining();
        eventually("more checks have passed", async || {
            store.peek("k").await.unwrap().remaining() <= before.saturating_sub(50)
        })
        .await;
    };
    to.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    progress().await;
    from.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
    progress().await;
    [to, from].iter().for_each(|node| node.run(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to))));

    assert_eq!(try_join_all(callers).await.unwrap().iter().sum::<usize>(), 1_999);
    assert_eq!(to.keys(), [key]);
}

#[tokio::test]
async fn a_slot_that_is_slow_to_move_does_not_take_its_node_down() {
    let nodes = cluster().await;
    let store = strict(&connect(&nodes, secs(2)).await, Limit::concurrent(5));
    let _held = store.check("k").await.unwrap();
    let from = nodes.iter().position(|node| !node.keys().is_empty()).unwrap();
    let slot: u16 = nodes[from].run("CLUSTER KEYSLOT api:s:k");
    let target: String = nodes[(from + 1) % 3].run("CLUSTER MYID");
    nodes[from].run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {target}"));
    assert!(store.check("k").await.is_err());
    assert!(try_join_all((0..30).map(|key| store.check(key).into_future())).await.is_ok());
}

#[tokio::test]
async fn a_node_that_is_down_degrades_only_its_own_keys() {
    let mut nodes = cluster().await;
    let redis = connect(&nodes, secs(1)).await;
    let store = RedisStore::new(&redis, "api", Limit::per_day(1e6));
    let degraded = async || {
        let decisions = join_all((0..60).map(|key| store.check(key).into_future())).await;
        decisions.iter().filter(|decision| decision.as_ref().unwrap().is_degraded()).count()
    };
    assert_eq!(degraded().await, 0);
    let its_keys = nodes[1].keys().len();
    for frozen in [true, false] {
        if frozen {
            nodes[1].signal("STOP")
        } else {
            nodes[1].kill()
        }
        nodes[0].run::<()>("SCRIPT FLUSH");
        eventually("only its keys are degraded", async || {
            degraded().await == its_keys && redis.is_degraded()
        })
        .await;
        if frozen {
            nodes[1].signal("CONT")
        } else {
            nodes[1].restart().await
        }
        eventually("it is back", async || degraded().await == 0).await;
    }
}

#[tokio::test]
async fn a_check_with_slots_waits_for_its_slot_to_finish_moving() {
    let nodes = cluster().await;
    let store = strict(&connect(&nodes, secs(20)).await, [Limit::per_day(5), Limit::concurrent(9)]);
    let _held = store.check("k").await.unwrap();
    let from = nodes.iter().position(|node| !node.keys().is_empty()).unwrap();
    let (from, to) = (&nodes[from], &nodes[(from + 1) % 3]);
    let (slot, keys) = (from.run::<u16>("CLUSTER KEYSLOT api:s:k"), from.keys());
    let id = |node: &Server| node.run::<String>("CLUSTER MYID");
    let migrate = |key| from.run::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", to.port));
    to.run::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.run::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
    migrate(&keys[0]);

    // Its two keys are now on two nodes.
    let mut check = store.check("k").into_future();
    assert!(tokio::time::timeout(ms(300), &mut check).await.is_err());
    migrate(&keys[1]);
    assert_eq!(remaining(&check.await.unwrap()), [3, 7]);
}

#[tokio::test]
async fn an_acl_user_needs_only_the_commands_in_the_manual() {
    let user = format!("user app on >secret ~tq:* {COMMANDS} +cluster|slots +asking");
    let nodes = cluster_with([user.as_str(); 3]).await;
    works(Redis::cluster([format!("redis://app:secret@127.0.0.1:{}", nodes[0].port)])).await;
    for node in &nodes {
        let denied = format!("{:?}", node.run::<redis::Value>("ACL LOG"));
        assert!(!denied.contains("readonly") && !denied.contains("cluster"), "{denied}");
    }
}
