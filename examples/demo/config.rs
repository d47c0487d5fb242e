//! The demo's settings, from environment variables.

use std::{env, fmt::Display, str::FromStr};

/// The variable's value; unset and empty are both `None`.
pub fn variable<T: FromStr<Err: Display>>(name: &str) -> Result<Option<T>, String> {
    let value = env::var(name).ok().filter(|value| !value.trim().is_empty());
    value.map(|value| value.trim().parse().map_err(|error| format!("{name}: {error}"))).transpose()
}

/// `REDIS_URL`, or else `REDIS_HOST` with optional `REDIS_PORT` and `REDIS_PASSWORD`.
pub fn redis_url() -> Result<Option<String>, String> {
    if let Some(url) = variable("REDIS_URL")? {
        return Ok(Some(url));
    }
    let Some(mut host) = variable::<String>("REDIS_HOST")? else { return Ok(None) };
    if host.parse::<std::net::Ipv6Addr>().is_ok() {
        host = format!("[{host}]");
    }
    let port: u16 = variable("REDIS_PORT")?.unwrap_or(6379);
    let password = env::var("REDIS_PASSWORD").unwrap_or_default();
    let password: String = password.bytes().map(|byte| format!("%{byte:02X}")).collect();
    Ok(Some(format!("redis://:{password}@{host}:{port}")))
}
