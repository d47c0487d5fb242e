use std::{
    net::TcpListener,
    ops::Range,
    path::PathBuf,
    process::{Command, Stdio},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use redis::FromRedisValue;
use tempfile::TempDir;
use tower_quota::{Redis, RedisBuilder};

use super::{eventually, process::Process, secs};

/// Below the range of outgoing ports, so that a server can restart on the same one.
pub fn free_port() -> u16 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let candidate =
        || 10_000 + ((std::process::id() * 613 + NEXT.fetch_add(1, Relaxed)) % 10_000) as u16;
    // A Cluster node also listens 10,000 higher.
    let is_free = |port: &u16| {
        [*port, port + 10_000].iter().all(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok())
    };
    std::iter::repeat_with(candidate).find(is_free).unwrap()
}

/// A real server, stopped when it is dropped.
pub struct Server {
    process: Option<Process>,
    pub port: u16,
    pub folder: TempDir,
}

impl Server {
    pub async fn start() -> Self {
        Self::with("", &[]).await
    }

    /// `config` may name the server's folder as `{dir}`.
    pub async fn with(config: &str, arguments: &[&str]) -> Self {
        let mut server = Self { process: None, port: free_port(), folder: TempDir::new().unwrap() };
        let config = format!("port {}\nbind 127.0.0.1\ndir {{dir}}\n{config}\n", server.port);
        std::fs::write(
            server.file("redis.conf"),
            config.replace("{dir}", server.folder.path().to_str().unwrap()),
        )
        .unwrap();
        server.launch(arguments).await;
        server
    }

    async fn launch(&mut self, arguments: &[&str]) {
        let program = std::env::var("REDIS_SERVER").unwrap_or("redis-server".into());
        let arguments = if arguments.is_empty() { &["--save", ""] } else { arguments };
        let log = std::fs::File::create(self.file("log")).unwrap();
        let child = Command::new(&program)
            .arg(self.file("redis.conf"))
            .args(arguments)
            .stdin(Stdio::null())
            .stdout(log)
            .spawn();
        let mut process = Process(child.unwrap_or_else(|error| {
            panic!("cannot run {program} ({error}): run scripts/test.sh, install Redis with apt or brew, or set REDIS_SERVER")
        }));
        eventually("redis-server listens", async || {
            assert!(
                process.0.try_wait().unwrap().is_none(),
                "{}",
                std::fs::read_to_string(self.file("log")).unwrap()
            );
            std::net::TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        })
        .await;
        self.process = Some(process);
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// With a deadline that a busy machine does not miss.
    pub fn builder(&self) -> RedisBuilder {
        Redis::builder(self.url()).timeout(secs(20))
    }

    pub async fn connect(&self) -> Redis {
        self.builder().connect().await.unwrap()
    }

    pub fn try_run<T: FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        redis::cmd(words[0])
            .arg(&words[1..])
            .query(&mut redis::Client::open(self.url())?.get_connection()?)
    }

    pub fn run<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_run(&command.split(' ').collect::<Vec<_>>()).unwrap()
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys: Vec<String> = self.run("KEYS *");
        keys.sort();
        keys
    }

    /// How often `command` ran since the last `CONFIG RESETSTAT`, inside scripts too.
    pub fn calls(&self, command: &str) -> u64 {
        let stats: String = self.run("INFO commandstats");
        let line = stats.split(&format!("cmdstat_{command}:calls=")).nth(1);
        line.map_or(0, |rest| rest.split(',').next().unwrap().parse().unwrap())
    }

    /// A figure of `INFO`.
    pub fn stat(&self, name: &str) -> u64 {
        let info: String = self.run("INFO");
        info.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
            .unwrap()
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub async fn restart(&mut self) {
        self.kill();
        self.launch(&[]).await;
    }

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }
}

/// A Sentinel that knows `primary` as `main`.
pub async fn sentinel_of(primary: &Server) -> Server {
    Server::with(&format!("sentinel monitor main 127.0.0.1 {} 1", primary.port), &["--sentinel"])
        .await
}

/// Three primaries with a third of the slots each.
pub async fn cluster() -> Vec<Server> {
    cluster_with(["", "", ""]).await
}

/// One primary that owns every slot, which is how serverless and proxied clouds look.
pub async fn one_node_cluster() -> Server {
    cluster_with([""]).await.remove(0)
}

/// A primary for each config, with an equal share of the slots.
pub async fn cluster_with<const N: usize>(configs: [&str; N]) -> Vec<Server> {
    let mut nodes: Vec<Server> = Vec::new();
    for (index, config) in configs.into_iter().enumerate() {
        let node = cluster_node(config).await;
        add_slots(&node, 16_384 * index / N..16_384 * (index + 1) / N);
        node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        nodes.iter().for_each(|other| node.run(&format!("CLUSTER MEET 127.0.0.1 {}", other.port)));
        nodes.push(node);
    }
    eventually("the cluster has formed", async || {
        nodes
            .iter()
            .map(|node| node.run::<String>("CLUSTER INFO"))
            .all(|info| info.contains("state:ok") && info.contains("slots_ok:16384"))
    })
    .await;
    nodes
}

/// Adds a replica of `nodes[primary]`, and returns once it could be promoted.
pub async fn replica_in(nodes: &[Server], primary: usize) -> Server {
    let (replica, id) = (cluster_node("").await, nodes[primary].run::<String>("CLUSTER MYID"));
    nodes.iter().for_each(|node| replica.run(&format!("CLUSTER MEET 127.0.0.1 {}", node.port)));
    eventually("the replica knows its primary", async || {
        replica.try_run::<()>(&["CLUSTER", "REPLICATE", &id]).is_ok()
    })
    .await;
    eventually("the replica is in sync and known", async || {
        replica.run::<String>("INFO replication").contains("link_status:up")
            && everyone_says(nodes, &format!("slave {id}"))
    })
    .await;
    replica
}

/// Whether `CLUSTER NODES` has this text on every node.
pub fn everyone_says(nodes: &[Server], text: &str) -> bool {
    nodes.iter().all(|node| node.run::<String>("CLUSTER NODES").contains(text))
}

async fn cluster_node(config: &str) -> Server {
    let common = "cluster-enabled yes\ncluster-require-full-coverage no\n\
        cluster-replica-validity-factor 0\nrepl-diskless-sync-delay 0";
    Server::with(&format!("{common}\n{config}"), &[]).await
}

fn add_slots(node: &Server, slots: Range<usize>) {
    node.run(
        &slots.fold("CLUSTER ADDSLOTS".to_owned(), |command, slot| command + &format!(" {slot}")),
    )
}
