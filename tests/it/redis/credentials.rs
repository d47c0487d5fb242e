//! Credentials that are asked for at each connect.

use std::{
    io, slice,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use tower_quota::*;

use super::{connecting::pool, deployments::works, strict};
use crate::{
    behaviour::passes,
    support::{
        eventually,
        logs::Logs,
        ms,
        redis::{Server, cluster_with, free_port, sentinel_of},
        relay::Relay,
        secs,
    },
};

/// The tests administer a server as its default user, who cannot make a check.
const USERS: &str = "user default on nopass ~* &* +@all -eval -evalsha\n\
    user app on >hunter1 ~* +@all";

/// Where an app gets its password. Without one it is out of reach.
#[derive(Clone)]
struct Vault {
    password: Arc<Mutex<Option<&'static str>>>,
    asked: Arc<AtomicUsize>,
}

impl Vault {
    fn new() -> Self {
        Self { password: Arc::new(Mutex::new(Some("hunter1"))), asked: Arc::default() }
    }

    fn set(&self, password: Option<&'static str>) {
        *self.password.lock().unwrap() = password;
    }

    fn supply(&self, builder: RedisBuilder) -> RedisBuilder {
        let vault = self.clone();
        builder.timeout(secs(20)).credentials(move || {
            vault.asked.fetch_add(1, SeqCst);
            let password = vault.password.lock().unwrap().ok_or("the vault is sealed");
            async move { password.map(|password| Credentials::new(password).user("app")) }
        })
    }

    async fn is_asked_again_and_again(&self) {
        let before = self.asked.load(SeqCst);
        eventually("it has tried again", async || self.asked.load(SeqCst) >= before + 3).await;
    }
}

async fn survives_a_rotation(builder: RedisBuilder, servers: &[Server]) {
    let (logs, vault) = (Logs::capture(), Vault::new());
    let redis = vault.supply(builder).connect().await.unwrap();
    let store = strict(&redis, Limit::per_day(5));
    assert_eq!(passes(&store, 2).await, 2);

    for server in servers {
        server.run::<()>("ACL SETUSER app resetpass >hunter2");
        server.run::<()>("CLIENT KILL USER app");
    }
    eventually("the cause is logged", async || {
        store.peek("k").await.is_err() && logs.count("WRONGPASS") > 0
    })
    .await;
    vault.set(Some("hunter2"));
    eventually("all is well", async || store.peek("k").await.is_ok() && !redis.is_degraded()).await;
    assert_eq!(passes(&store, 5).await, 3);
    assert_eq!(logs.count("hunter"), 0, "{}", logs.text());
}

#[tokio::test]
async fn one_server_survives_a_rotated_password() {
    let server = Server::with(USERS, &[]).await;
    // The callback's credentials replace these, and the database stays.
    let url = format!("redis://nobody:hunter0@127.0.0.1:{}/3", server.port);
    survives_a_rotation(Redis::builder(url), slice::from_ref(&server)).await;
    assert!(server.run::<String>("INFO keyspace").contains("db3:keys=1"));
}

#[tokio::test]
async fn a_pool_survives_a_rotated_password() {
    let server = Server::with(USERS, &[]).await;
    survives_a_rotation(pool(&server), slice::from_ref(&server)).await;
}

#[tokio::test]
async fn a_primary_behind_sentinel_survives_a_rotated_password() {
    let primary = Server::with(USERS, &[]).await;
    // It has no user "app", so it would refuse the primary's credentials.
    let sentinel = sentinel_of(&primary).await;
    survives_a_rotation(Redis::sentinel([sentinel.url()], "redis://main"), &[primary]).await;
}

#[tokio::test]
async fn a_cluster_survives_a_rotated_password() {
    let nodes = cluster_with([USERS; 3]).await;
    survives_a_rotation(Redis::cluster([nodes[0].url()]), &nodes).await;
}

#[tokio::test]
async fn a_password_needs_no_user_even_with_a_pool() {
    let server = Server::with("requirepass hunter1", &[]).await;
    for (builder, prefix) in [(server.builder(), "url"), (pool(&server), "pool")] {
        let password = || async { Ok::<_, io::Error>(Credentials::new("hunter1")) };
        works(builder.prefix(prefix).credentials(password)).await;
    }
}

#[tokio::test]
async fn a_connection_that_lost_its_login_is_replaced() {
    let server = Server::with("requirepass other\nuser app on >hunter1 ~* +@all", &[]).await;
    let (relay, vault) = (Relay::start(free_port(), server.port).await, Vault::new());
    let redis = vault.supply(Redis::builder(relay.url())).connect().await.unwrap();
    let store = strict(&redis, Limit::per_day(5));
    assert_eq!((passes(&store, 2).await, vault.asked.load(SeqCst)), (2, 1));
    // The connection stays open, and the server says NOAUTH on it.
    relay.redial(server.port);
    eventually("it has logged in again", async || {
        store.peek("k").await.is_ok() && vault.asked.load(SeqCst) > 1
    })
    .await;
    assert_eq!(passes(&store, 5).await, 3);
}

#[tokio::test]
async fn each_new_cause_of_an_outage_is_logged_once() {
    let (logs, vault, mut server) = (Logs::capture(), Vault::new(), Server::with(USERS, &[]).await);
    let redis = vault.supply(server.builder()).connect().await.unwrap();
    let warned = async |times: usize, cause: &str| {
        eventually("the cause is logged", async || logs.count(cause) > 0).await;
        vault.is_asked_again_and_again().await;
        assert_eq!((logs.count("WARN"), logs.count(cause)), (times, 1), "{}", logs.text());
    };
    server.kill();
    vault.set(Some("hunter0"));
    warned(1, "WARN").await;
    server.restart().await;
    warned(2, "WRONGPASS").await;
    vault.set(None);
    warned(3, "the vault is sealed").await;
    vault.set(Some("hunter1"));
    eventually("it is back", async || !redis.is_degraded()).await;
    assert_eq!((logs.count("WARN"), logs.count("INFO")), (3, 1), "{}", logs.text());
}

#[tokio::test]
async fn connect_fails_with_the_callbacks_error_and_never_shows_the_password() {
    let (server, vault) = (Server::with(USERS, &[]).await, Vault::new());
    for (password, cause) in [(None, "the vault is sealed"), (Some("hunter0"), "WRONGPASS")] {
        vault.set(password);
        let builder = vault.supply(server.builder());
        let shown = format!("{builder:?} {0} {0:?}", builder.clone().connect().await.unwrap_err());
        assert!(shown.contains(cause) && !shown.contains("hunter"), "{shown}");
    }
    assert!(!format!("{:?}", Credentials::new("hunter1").user("app")).contains("hunter"));
}

#[tokio::test]
async fn a_callback_that_hangs_is_bounded_by_connect_timeout() {
    let server = Server::start().await;
    let builder = server.builder().connect_timeout(ms(100));
    let connect = builder.credentials(std::future::pending::<io::Result<Credentials>>).connect();
    assert!(tokio::time::timeout(secs(30), connect).await.expect("it did not give up").is_err());
}

#[tokio::test]
async fn a_callback_that_panics_fails_only_that_attempt() {
    let (server, asked) = (Server::start().await, AtomicUsize::new(0));
    server.run::<()>("ACL SETUSER app on >hunter1 ~* +@all");
    let builder = server.builder().credentials(move || {
        assert_ne!(asked.fetch_add(1, SeqCst), 1, "the vault is on fire");
        async { Ok::<_, io::Error>(Credentials::new("hunter1").user("app")) }
    });
    let redis = builder.connect().await.unwrap();
    let _held = strict(&redis, Limit::concurrent(1)).check("k").await.unwrap();
    server.run::<()>("CLIENT KILL USER app");
    server.run::<()>("FLUSHALL");
    eventually("the lease is back without any call", async || {
        server.keys() == ["tq:v1:{api:s:k}:s0"] && !redis.is_degraded()
    })
    .await;
}
