use std::{
    net::TcpListener,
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

/// Three primaries with a third of the slots each.
pub async fn cluster() -> Vec<Server> {
    let mut nodes: Vec<Server> = Vec::new();
    for (epoch, slots) in [(1, 0..5_461), (2, 5_461..10_922), (3, 10_922..16_384)] {
        let node = Server::with("cluster-enabled yes\ncluster-require-full-coverage no", &[]).await;
        node.run::<()>(
            &slots
                .fold("CLUSTER ADDSLOTS".to_owned(), |command, slot| command + &format!(" {slot}")),
        );
        node.run::<()>(&format!("CLUSTER SET-CONFIG-EPOCH {epoch}"));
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
