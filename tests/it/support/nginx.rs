use std::{
    fs,
    net::SocketAddr,
    process::{Command, Stdio},
};

use tempfile::TempDir;
use tokio::net::TcpStream;

use super::{eventually, process::Process, redis::free_port};

/// One process, so that killing it leaves no worker behind.
const CONFIG: &str = "
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    client_max_body_size 8m;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    uwsgi_temp_path uwsgi;
    scgi_temp_path scgi;
    upstream app { server UPSTREAM; keepalive 4; }
    server {
        listen ADDRESS;
        location /default { proxy_pass http://UPSTREAM; }
        location /keepalive {
            proxy_pass http://app;
            proxy_http_version 1.1;
            proxy_set_header Connection '';
        }
        location /unbuffered {
            proxy_pass http://app;
            proxy_http_version 1.1;
            proxy_request_buffering off;
        }
    }
}
";

/// A real nginx in front of one server.
pub struct Nginx {
    _process: Process,
    _folder: TempDir,
    pub address: SocketAddr,
}

impl Nginx {
    /// Each proxies in its own way.
    pub const PATHS: [&str; 3] = ["/default", "/keepalive", "/unbuffered"];

    pub async fn start(upstream: SocketAddr) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let config = CONFIG
            .replace("UPSTREAM", &upstream.to_string())
            .replace("ADDRESS", &address.to_string());
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        let log = folder.path().join("nginx.log");
        let child = Command::new("nginx")
            .args(["-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .stdin(Stdio::null())
            .stderr(fs::File::create(&log).unwrap())
            .spawn();
        let mut process = Process(
            child.unwrap_or_else(|error| panic!("cannot run nginx ({error}): run scripts/test.sh")),
        );
        eventually("nginx listens", async || {
            let exit = process.0.try_wait().unwrap();
            assert!(exit.is_none(), "{}", fs::read_to_string(&log).unwrap());
            TcpStream::connect(address).await.is_ok()
        })
        .await;
        Self { _process: process, _folder: folder, address }
    }
}
