//! A host with its port, as text.

/// Splits `host`, `host:port`, `[v6]` or `[v6]:port`.
pub(crate) fn split_authority(authority: &str) -> Result<(&str, Option<u16>), &'static str> {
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

pub(crate) fn join_authority(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}
