//! Two seconds of load from wrk, on one thread and 32 connections.

use std::{fs, process::Command};

use anyhow::{Context, Result, ensure};
use tower_quota_benches::servers::number_after;

pub struct Run {
    pub thousands_per_second: f64,
    pub p99_ms: f64,
}

/// With an `origin` port, `port` is a proxy to reach it through.
pub fn run(port: u16, origin: Option<u16>) -> Result<Run> {
    let target = origin.map_or(String::new(), |origin| {
        format!("wrk.path = 'http://127.0.0.1:{origin}/'; wrk.headers.Host = '127.0.0.1:{origin}'")
    });
    let script = tempfile::NamedTempFile::new()?;
    fs::write(
        &script,
        format!("{target}\nfunction done(_, latency) print('p99 ' .. latency:percentile(99)) end"),
    )?;
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c32", "-d2s", "-s"])
        .arg(script.path())
        .arg(format!("http://127.0.0.1:{port}/"));
    let text = String::from_utf8(wrk.output().context("cannot run wrk")?.stdout)?;
    ensure!(
        !text.contains("Non-2xx") && !text.contains("Socket errors"),
        "requests failed: {text}"
    );
    Ok(Run {
        thousands_per_second: number_after(&text, "Requests/sec:")? / 1e3,
        p99_ms: number_after(&text, "p99")? / 1e3,
    })
}
