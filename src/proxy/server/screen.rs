//! Turns away the requests that no slot should be taken for.

use std::net::IpAddr;

use http::{Method, Request, StatusCode, header};
use hyper::body::Incoming;

use crate::proxy::{
    settings::{Settings, access},
    upstream::trip::{Destination, Failure, Outcome},
};

const LAST_HOP: Failure = Failure {
    outcome: Outcome::Invalid,
    status: StatusCode::NOT_IMPLEMENTED,
    error: "proxy_internal_response",
    detail: "Max-Forwards ran out at this proxy",
};

/// Whether this client may use the proxy at all.
pub(super) fn client(
    request: &Request<Incoming>,
    ip: IpAddr,
    settings: &Settings,
) -> Result<(), Failure> {
    if !access::serves(&settings.clients, ip) {
        return Err(Failure::denied(StatusCode::FORBIDDEN, "this client address is not allowed"));
    }
    let given = request.headers().get(header::PROXY_AUTHORIZATION);
    if settings.credentials.as_ref().is_some_and(|wanted| !wanted.accept(given)) {
        let status = StatusCode::PROXY_AUTHENTICATION_REQUIRED;
        return Err(Failure::denied(status, "proxy credentials are missing or wrong"));
    }
    Ok(())
}

/// Whether the request may go to its destination.
pub(super) fn request(
    request: &Request<Incoming>,
    destination: &Destination,
    settings: &Settings,
) -> Result<(), Failure> {
    let ports = &settings.connect_ports;
    let is_open = ports.is_empty() || ports.iter().any(|range| range.contains(&destination.port));
    if request.method() == Method::CONNECT && !is_open {
        return Err(Failure::denied(StatusCode::FORBIDDEN, "tunnels to this port are not allowed"));
    }
    if request.headers().get_all(header::HOST).iter().nth(1).is_some() {
        return Err(Failure::bad_request("the request has two Host headers"));
    }
    Ok(())
}

/// Counts this hop against `Max-Forwards` (RFC 9110, section 7.6.2).
pub(super) fn count_forward(request: &mut Request<Incoming>) -> Result<(), Failure> {
    if [Method::OPTIONS, Method::TRACE].contains(request.method())
        && let Some(value) = request.headers_mut().get_mut(header::MAX_FORWARDS)
        && let Some(left) = value.to_str().ok().and_then(|text| text.parse::<u64>().ok())
    {
        *value = left.checked_sub(1).ok_or(LAST_HOP)?.into();
    }
    Ok(())
}
