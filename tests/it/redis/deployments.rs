use bb8_redis::{RedisConnectionManager, bb8::Pool};
use tower_quota::*;

use super::{failures::Load, strict};
use crate::{
    behaviour::passes,
    examples,
    support::{
        eventually,
        process::{example, start},
        redis::{Server, free_port},
        secs,
    },
};

/// The commands that the manual grants to an ACL user.
pub const COMMANDS: &str = "+select +ping +eval +evalsha +time +get +mget +exists +set +del +scan \
    +unlink +zadd +zrem +zcount +zscore +zremrangebyscore +pttl +pexpire";

pub async fn works(builder: RedisBuilder) {
    let store = strict(&builder.timeout(secs(20)).connect().await.unwrap(), Limit::per_day(2));
    assert_eq!(passes(&store, 3).await, 2);
    store.clear().await.unwrap();
    assert_eq!(passes(&store, 1).await, 1);
}

#[tokio::test]
async fn a_unix_socket_an_acl_user_and_a_database_number() {
    let server = Server::with(
        &format!("unixsocket {{dir}}/socket\nuser app on >p@ss ~tq:* {COMMANDS}"),
        &[],
    )
    .await;
    works(Redis::builder(format!("unix://{}", server.file("socket").display()))).await;
    let as_user = Redis::builder(format!("redis://app:p%40ss@127.0.0.1:{}/3", server.port));
    works(as_user.clone()).await;
    assert!(server.run::<String>("INFO keyspace").contains("db3:keys=1"));
    assert_eq!(
        passes(&strict(&as_user.connect().await.unwrap(), Limit::concurrent(1)), 2).await,
        2
    );
}

#[tokio::test]
async fn an_apps_own_pool_survives_a_restart() {
    let mut server = Server::start().await;
    let manager = RedisConnectionManager::new(server.url()).unwrap();
    let pool = Pool::builder().test_on_check_out(false).build(manager).await.unwrap();
    works(pool.clone().into()).await;
    let mut load = Load::on(&Redis::from(pool));
    load.until(false).await;
    server.restart().await;
    load.until(false).await;
}

#[tokio::test]
async fn tls_checks_both_sides_certificates() {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let (certificate, key) = (identity.cert.pem(), identity.signing_key.serialize_pem());
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let file = folder.path().join("identity.pem");
    std::fs::write(&file, format!("{certificate}{key}")).unwrap();
    let config = format!(
        "tls-port {port}\ntls-cert-file {0}\ntls-key-file {0}\ntls-ca-cert-file {0}",
        file.display()
    );
    let _server = Server::with(&config, &[]).await;

    let builder = Redis::builder(format!("rediss://127.0.0.1:{port}"));
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap().cert.pem();
    let error = builder.clone().tls_root_certificates(stranger).connect().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
    let trusting = builder.tls_root_certificates(certificate.clone());
    assert!(trusting.clone().connect().await.is_err());
    works(trusting.tls_client_identity(certificate, key)).await;
}

#[tokio::test]
async fn a_sentinel_failover_keeps_counts_and_needs_no_restart() {
    let mut primary = Server::with("repl-diskless-sync-delay 0", &[]).await;
    let replica = Server::with(&format!("replicaof 127.0.0.1 {}", primary.port), &[]).await;
    eventually("the replica is in sync", async || {
        replica.run::<String>("INFO replication").contains("link_status:up")
    })
    .await;
    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000",
        primary.port
    );
    let sentinel = Server::with(&config, &["--sentinel"]).await;
    eventually("Sentinel knows the replica", async || {
        format!("{:?}", sentinel.run::<redis::Value>("SENTINEL REPLICAS main")).contains("\"ok\"")
    })
    .await;

    let sentinels = [format!("redis://127.0.0.1:{}", free_port()), sentinel.url()];
    let redis =
        Redis::sentinel(sentinels, "redis://main").timeout(secs(2)).connect().await.unwrap();
    let store = strict(&redis, Limit::per_day(5));
    assert_eq!(passes(&store, 3).await, 3);
    let copy = |server: &Server| server.run::<Option<String>>("GET tq:v1:{api:s:k}");
    eventually("the count is replicated", async || copy(&replica) == copy(&primary)).await;
    let mut load = Load::on(&redis);
    primary.kill();
    load.until(true).await;
    load.until(false).await;
    assert_eq!(passes(&store, 5).await, 2);
}

#[tokio::test]
async fn two_demos_share_a_limit_through_either_set_of_variables() {
    let server = Server::with("requirepass p@ss/word", &[]).await;
    let port = server.port.to_string();
    let (_one, first) =
        start(example("demo").env("REDIS_URL", format!("redis://:p%40ss%2Fword@127.0.0.1:{port}")));
    let (_two, second) = start(example("demo").envs([
        ("REDIS_HOST", "127.0.0.1"),
        ("REDIS_PORT", &port),
        ("REDIS_PASSWORD", "p@ss/word"),
    ]));
    let output = examples::curl(&[&format!("{first}/ping?[1-6]"), &format!("{second}/ping?[1-6]")]);
    assert_eq!(output.matches("PONG").count(), 10);
}
