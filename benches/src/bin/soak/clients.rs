//! Clients that cancel at random, and an origin that counts its own connections.

use std::{
    collections::BTreeMap,
    hash::{BuildHasher, RandomState},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{app::POLICIES, clock};

/// Bounds each client, should the run never stop it.
const MAX_REQUESTS: usize = 20_000;
const PATIENCE: Duration = Duration::from_secs(5);

/// For each kind of request, the number answered and the longest wait.
pub type Waits = BTreeMap<&'static str, (usize, Duration)>;

pub struct Clients {
    tasks: JoinSet<(&'static str, usize, Duration)>,
    stopped: Arc<AtomicBool>,
    /// One through each proxy, open for the whole run, so that leases must be renewed and put back.
    tunnels: Vec<TcpStream>,
}

fn random(below: u64) -> u64 {
    RandomState::new().hash_one(0) % below
}

/// Returns the socket and the start of the response.
pub async fn ask(port: u16, request: &str) -> Result<(TcpStream, String)> {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).await?;
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: soak\r\n\r\n").as_bytes()).await?;
    let mut response = Vec::with_capacity(4_096);
    ensure!(stream.read_buf(&mut response).await? > 0, "no response");
    Ok((stream, String::from_utf8(response)?))
}

impl Clients {
    pub async fn start(apps: &[u16], proxies: &[u16], origin: u16) -> Result<Self> {
        let mut clients =
            Self { tasks: JoinSet::new(), stopped: Arc::default(), tunnels: Vec::new() };
        for &proxy in proxies {
            let (tunnel, response) = ask(proxy, &format!("CONNECT 127.0.0.1:{origin}")).await?;
            ensure!(response.starts_with("HTTP/1.1 200"), "{response}");
            clients.tunnels.push(tunnel);
            for _ in 0..5 {
                clients.spawn("proxy", proxy, format!("CONNECT 127.0.0.1:{origin}"));
                clients.spawn("proxy", proxy, format!("GET http://127.0.0.1:{origin}/"));
            }
        }
        for (&app, (policy, _)) in apps.iter().flat_map(|app| POLICIES.map(|policy| (app, policy)))
        {
            for kind in ["rate", "slots", "queued"].repeat(3) {
                clients.spawn(kind, app, format!("GET /{kind}/{policy}"));
            }
        }
        for &app in apps.repeat(9).iter() {
            clients.spawn("prepaid", app, "GET /prepaid/deny".to_owned());
        }
        Ok(clients)
    }

    fn spawn(&mut self, kind: &'static str, port: u16, request: String) {
        let stopped = self.stopped.clone();
        self.tasks.spawn(async move {
            let (mut answered, mut longest) = (0, Duration::ZERO);
            for _ in (0..MAX_REQUESTS).take_while(|_| !stopped.load(SeqCst)) {
                let patience =
                    if random(4) == 0 { Duration::from_micros(random(20_000)) } else { PATIENCE };
                let start = Instant::now();
                let result = timeout(patience, ask(port, &request)).await;
                longest = longest.max(start.elapsed());
                answered += usize::from(matches!(result, Ok(Ok(_))));
                // A tunnel stays open through the pause; a cancelled request is gone already.
                sleep(Duration::from_millis(10 + random(60))).await;
            }
            (kind, answered, longest)
        });
    }

    pub async fn stop(self) -> Result<Waits> {
        self.stopped.store(true, SeqCst);
        for mut tunnel in self.tunnels {
            tunnel.write_all(b"GET / HTTP/1.1\r\n\r\n").await?;
            ensure!(
                timeout(PATIENCE, tunnel.read(&mut [0; 99])).await?? > 0,
                "a long tunnel was dropped"
            );
        }
        let mut waits = Waits::new();
        for (kind, answered, longest) in self.tasks.join_all().await {
            let total = waits.entry(kind).or_default();
            *total = (total.0 + answered, total.1.max(longest));
        }
        Ok(waits)
    }
}

pub struct Origin {
    pub port: u16,
    connections: Arc<Mutex<Vec<(f64, usize)>>>,
}

impl Origin {
    pub async fn start() -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let origin = Self { port: listener.local_addr()?.port(), connections: Arc::default() };
        let (connections, open) = (origin.connections.clone(), Arc::new(AtomicUsize::new(0)));
        tokio::spawn(async move {
            while let Ok((mut stream, _)) = listener.accept().await {
                connections
                    .lock()
                    .expect("no panic under it")
                    .push((clock(), open.fetch_add(1, SeqCst) + 1));
                let open = open.clone();
                tokio::spawn(async move {
                    while let Ok(1..) = stream.read(&mut [0; 1_024]).await {
                        sleep(Duration::from_millis(random(20))).await;
                        let _ = stream
                            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
                            .await;
                    }
                    open.fetch_sub(1, SeqCst);
                });
            }
        });
        Ok(origin)
    }

    /// When each connection arrived, and how many were open with it.
    pub fn connections(&self) -> Vec<(f64, usize)> {
        self.connections.lock().expect("no panic under it").clone()
    }
}
