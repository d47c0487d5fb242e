//! Resolves a destination, judges each address, and connects to that same address.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use http::StatusCode;
use tokio::{
    net::{TcpStream, lookup_host},
    time::{Instant, timeout, timeout_at},
};

use super::{access, failure::Failure, gate::Route, origin::Origin, pool::Counted};
use crate::Permit;

const PROHIBITED: Failure = Failure {
    status: StatusCode::FORBIDDEN,
    error: "destination_ip_prohibited",
    detail: "the proxy does not connect to that address",
};

pub(super) async fn dial(route: &Route, permit: Option<Permit>) -> Result<Origin, Failure> {
    let state = &route.client.state;
    let deadline = Instant::now() + route.rules.settings.dial_timeout;
    let timed_out = |_| Failure::of_dial(&io::ErrorKind::TimedOut.into());

    let mut addresses = (timeout_at(deadline, resolve(route)).await)
        .map_err(|_| Failure::timeout("dns_timeout", "the host did not resolve in time"))?
        .map_err(|_| Failure::gateway("dns_error", "the host does not resolve"))?;
    addresses.retain(|address| access::may_reach(route.client.address.ip(), address.ip()));

    // With Redis a capped host has no idle connections to make way.
    let cap = route.cap.connections.filter(|_| state.redis.is_none());
    let counted =
        timeout_at(deadline, Counted::new(state, &route.key, cap)).await.map_err(timed_out)?;

    // One at a time, since racing two addresses would open two connections on one slot.
    let mut failure = PROHIBITED;
    for (tried, &address) in addresses.iter().enumerate() {
        let share = deadline.saturating_duration_since(Instant::now())
            / (addresses.len() - tried).min(3) as u32;
        match timeout(share, TcpStream::connect(address)).await {
            Ok(Ok(stream)) if is_this_proxy(state.address, address, &stream) => {
                return Err(Failure::LOOP);
            }
            Ok(Ok(stream)) => return Ok(Origin::new(stream, address, counted, permit)),
            Ok(Err(error)) => failure = Failure::of_dial(&error),
            Err(elapsed) => failure = timed_out(elapsed),
        }
    }
    Err(failure)
}

async fn resolve(route: &Route) -> io::Result<Vec<SocketAddr>> {
    let (host, port) = (&route.destination.host, route.destination.port);
    let written = route.target.host().unwrap_or_default();
    // An IPv6 literal is dialled as written: its canonical form may be IPv4, behind NAT64.
    if let Ok(address) =
        written.trim_matches(['[', ']']).parse::<IpAddr>().or_else(|_| host.parse())
    {
        return Ok(vec![SocketAddr::new(address.to_canonical(), port)]);
    }
    // A trailing dot turns off the search list, but hosts files do not know `localhost.`.
    Ok(lookup_host((if host == "localhost" { host } else { written }, port)).await?.collect())
}

fn is_this_proxy(listening: SocketAddr, dialled: SocketAddr, stream: &TcpStream) -> bool {
    let is_this_machine = || {
        dialled.ip().is_loopback()
            || stream.local_addr().is_ok_and(|local| local.ip() == dialled.ip())
    };
    let hears = listening.ip().is_unspecified() && (listening.is_ipv6() || dialled.is_ipv4());
    dialled.port() == listening.port()
        && (dialled.ip() == listening.ip() || (hears && is_this_machine()))
}
