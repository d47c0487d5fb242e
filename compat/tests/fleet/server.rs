use std::{
    env,
    io::{BufRead, BufReader},
    net::TcpListener,
    process::{Child, Command, Stdio},
};

/// A real Redis on loopback, stopped when it is dropped.
pub struct Server {
    process: Child,
    port: u16,
}

impl Server {
    pub fn start() -> Self {
        let mut log = String::new();
        // Another process may take the port before the server does.
        for _ in 0..5 {
            let mut server = Self::spawn();
            match server.wait_until_ready() {
                Ok(()) => return server,
                Err(output) => log = output,
            }
        }
        panic!("redis-server did not start:\n{log}");
    }

    fn spawn() -> Self {
        let program = env::var("REDIS_SERVER").unwrap_or("redis-server".into());
        let port = free_port();
        let process = Command::new(&program)
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap_or_else(|error| {
                panic!("cannot run {program} ({error}): install Redis, or set REDIS_SERVER")
            });
        Self { process, port }
    }

    /// The error is the log of a server that has exited.
    fn wait_until_ready(&mut self) -> Result<(), String> {
        let mut output = BufReader::new(self.process.stdout.as_mut().unwrap());
        let mut log = String::new();
        while output.read_line(&mut log).unwrap() > 0 {
            if log.contains("Ready to accept connections") {
                return Ok(());
            }
        }
        Err(log)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn keys(&self) -> Vec<String> {
        let client = redis::Client::open(self.url()).unwrap();
        let mut connection = client.get_connection().unwrap();
        let mut keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
        keys.sort();
        keys
    }

    /// Empty for a key that is not there.
    pub fn value(&self, key: &str) -> String {
        let mut client = redis::Client::open(self.url()).unwrap();
        redis::cmd("GET").arg(key).query::<Option<String>>(&mut client).unwrap().unwrap_or_default()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}
