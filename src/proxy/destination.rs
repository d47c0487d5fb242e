//! Where a request wants to go.

use http::{Method, Uri};

use super::failure::Failure;
use crate::key::Host;

pub(super) struct Destination {
    /// In its canonical spelling.
    pub host: String,
    pub port: u16,
}

impl Destination {
    pub(super) fn of(method: &Method, target: &Uri) -> Result<Self, Failure> {
        let default_port = match (method == Method::CONNECT, target.scheme_str()) {
            (true, None) => None,
            (true, Some(_)) => return Err(Failure::bad_request("CONNECT takes host:port")),
            (false, Some("http")) => Some(80),
            (false, Some(_)) => {
                return Err(Failure::bad_request("only http:// is forwarded; use CONNECT for TLS"));
            }
            (false, None) => {
                return Err(Failure::bad_request(
                    "this is a proxy: the request target must be a whole URL",
                ));
            }
        };
        let authority = target.authority().map_or("", |authority| authority.as_str());
        let (host, port) = split_authority(authority).map_err(Failure::bad_request)?;
        let host = Host::canonical(host)
            .ok_or(Failure::bad_request("the host is not a valid name or address"))?;
        Ok(Self {
            host,
            port: port.or(default_port).ok_or(Failure::bad_request("CONNECT needs a port"))?,
        })
    }
}

/// Splits `host`, `host:port`, `[v6]` or `[v6]:port`.
pub(super) fn split_authority(authority: &str) -> Result<(&str, Option<u16>), &'static str> {
    match authority
        .rsplit_once(':')
        .filter(|(host, _)| host.ends_with(']') || !host.contains([':', '[']))
    {
        None => Ok((authority, None)),
        Some((host, "")) => Ok((host, None)),
        Some((host, port)) => match port.parse() {
            Ok(number @ 1..) if !port.starts_with('+') => Ok((host, Some(number))),
            _ => Err("the port must be a number from 1 to 65535"),
        },
    }
}

pub(super) fn join_authority(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
