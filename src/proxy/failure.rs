//! The proxy's own responses, with `Proxy-Status` (RFC 9209).

use std::io::{self, ErrorKind};

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};

#[derive(Debug, Clone, Copy)]
pub(super) struct Failure {
    pub status: StatusCode,
    /// An error type of RFC 9209.
    pub error: &'static str,
    pub detail: &'static str,
}

impl Failure {
    pub(super) const LOOP: Self =
        Self::gateway("proxy_loop_detected", "the request loops back to this proxy");

    pub(super) const fn bad_request(detail: &'static str) -> Self {
        Self { status: StatusCode::BAD_REQUEST, error: "http_request_error", detail }
    }

    pub(super) const fn denied(status: StatusCode, detail: &'static str) -> Self {
        Self { status, error: "http_request_denied", detail }
    }

    pub(super) const fn gateway(error: &'static str, detail: &'static str) -> Self {
        Self { status: StatusCode::BAD_GATEWAY, error, detail }
    }

    pub(super) const fn timeout(error: &'static str, detail: &'static str) -> Self {
        Self { status: StatusCode::GATEWAY_TIMEOUT, error, detail }
    }

    pub(super) fn of_dial(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::ConnectionRefused => {
                Self::gateway("connection_refused", "the origin refused the connection")
            }
            ErrorKind::TimedOut => {
                Self::timeout("connection_timeout", "the origin did not accept in time")
            }
            ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable => {
                Self::gateway("destination_ip_unroutable", "there is no route to the origin")
            }
            _ => Self::gateway("destination_unavailable", "could not connect to the origin"),
        }
    }

    pub(super) fn response(self) -> Response<Bytes> {
        let mut response = Response::new(format!("{}\n", self.detail).into());
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        if let Ok(status) = HeaderValue::try_from(format!("tower-quota; error={}", self.error)) {
            headers.insert("proxy-status", status);
        }
        if self.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED {
            headers.insert(
                header::PROXY_AUTHENTICATE,
                HeaderValue::from_static(r#"Basic realm="tower-quota", charset="UTF-8""#),
            );
        }
        response
    }
}
