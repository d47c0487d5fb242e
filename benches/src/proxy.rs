//! The forward proxy against squid.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::Instant,
};

use anyhow::{Result, ensure};
use tower_quota_benches::servers::Server;

use crate::{
    report::{Report, Sample, Target::AtLeast, interleave},
    wrk,
};

const SQUID: &str = "http_port 127.0.0.1:{port}
http_access allow localhost
cache deny all
cache_mem 0
access_log none
cache_log /dev/null
pid_filename none
netdb_filename none
pinger_enable off
visible_hostname localhost
dns_nameservers 127.0.0.1
";

const BULK_BYTES: usize = 2 << 30;
const CHUNK_BYTES: usize = 256 << 10;
const IDLE_TUNNELS: usize = 5_000;

fn nginx() -> Result<Server> {
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {{dir}};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid {{dir}}/pid; events {{}}
        http {{ {temporary} access_log off; keepalive_requests 1000000000;
            server {{ listen 127.0.0.1:{{port}}; return 200 {}; }} }}",
        "x".repeat(1_024)
    );
    Server::start("nginx", "-c {dir}/config -e stderr", &config)
}

pub fn versus_squid(report: &mut Report) -> Result<()> {
    let (origin, ours) = (nginx()?, Server::proxy("--max-connections 64")?);
    let squid = Server::start("squid", "-N -f {dir}/config", SQUID)?;
    let requests =
        |port: u16, origin: Option<u16>| wrk::run(port, origin).map(|run| run.thousands_per_second);
    let [a, b, direct] = interleave(
        7,
        [
            &mut || requests(ours.port, Some(origin.port)),
            &mut || requests(squid.port, Some(origin.port)),
            &mut || requests(origin.port, None),
        ],
    )?;
    report.versus("proxy, 1 KB responses, 32 connections", "k/s", &a, ("squid", &b), AtLeast(2.0));
    report.note("1 KB responses with no proxy", direct.show("k/s"));

    let [a, b, direct] = interleave(
        15,
        [&mut || bulk(Some(ours.port)), &mut || bulk(Some(squid.port)), &mut || bulk(None)],
    )?;
    report.versus("proxy, one bulk tunnel", "GB/s", &a, ("squid", &b), AtLeast(1.5));
    report.note("one bulk stream with no proxy", direct.show("GB/s"));
    Ok(())
}

/// Both ends of a connection to `origin`, through a proxy if there is one.
fn tunnel(proxy: Option<u16>, origin: &TcpListener) -> Result<(TcpStream, TcpStream)> {
    let target = origin.local_addr()?;
    let mut client = TcpStream::connect(("127.0.0.1", proxy.unwrap_or(target.port())))?;
    if proxy.is_some() {
        client
            .write_all(format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n").as_bytes())?;
        let mut head = [0; 512];
        let length = client.read(&mut head)?;
        ensure!(
            head.starts_with(b"HTTP/1.1 200") && head[..length].ends_with(b"\r\n\r\n"),
            "the tunnel was refused"
        );
    }
    Ok((client, origin.accept()?.0))
}

/// Gigabytes a second, from the origin to the client.
fn bulk(proxy: Option<u16>) -> Result<f64> {
    let (mut client, mut origin) = tunnel(proxy, &TcpListener::bind("127.0.0.1:0")?)?;
    let (start, chunk, mut buffer) = (Instant::now(), vec![7; CHUNK_BYTES], vec![0; CHUNK_BYTES]);
    thread::spawn(move || (0..BULK_BYTES / CHUNK_BYTES).try_for_each(|_| origin.write_all(&chunk)));
    (0..BULK_BYTES / CHUNK_BYTES).try_for_each(|_| client.read_exact(&mut buffer))?;
    Ok(BULK_BYTES as f64 / start.elapsed().as_secs_f64() / 1e9)
}

pub fn idle_tunnels(report: &mut Report) -> Result<()> {
    let (origin, proxy) =
        (TcpListener::bind("127.0.0.1:0")?, Server::proxy("--max-connections 10000")?);
    let used_once = || {
        let (mut client, mut server) = tunnel(Some(proxy.port), &origin)?;
        client.write_all(b"ping")?;
        server.read_exact(&mut [0; 4])?;
        anyhow::Ok((client, server))
    };
    drop(used_once()?);
    let before = proxy.resident_bytes()?;
    let _open = (0..IDLE_TUNNELS).map(|_| used_once()).collect::<Result<Vec<_>>>()?;
    let each = (proxy.resident_bytes()? - before) / IDLE_TUNNELS as f64;
    report.note(
        "proxy memory per idle tunnel, at 5,000",
        Sample(vec![each / 1e3]).show("kB resident"),
    );
    Ok(())
}
