//! The layer's own responses, as problem details (RFC 9457) unless the request is gRPC.

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Response, StatusCode, header::CONTENT_TYPE, request::Parts};
use serde_json::json;

use super::grpc;
use crate::store::Decision;

/// From the IETF draft "RateLimit header fields for HTTP".
const QUOTA_EXCEEDED: &str = "https://iana.org/assignments/http-problem-types#quota-exceeded";

pub(in crate::middleware) fn refusal(request: &Parts, decision: &Decision) -> Response<Bytes> {
    let detail = match decision.retry_after() {
        Some(_) => "The rate limit is exceeded. Try again later.",
        None => "The request costs more than the rate limit ever allows.",
    };
    if let Some(response) =
        grpc::response(request, StatusCode::TOO_MANY_REQUESTS, detail, decision.retry_after())
    {
        return response;
    }
    // Written by hand, since a flood takes this path; only the names need escaping.
    let mut body = Vec::with_capacity(256);
    for piece in [
        r#"{"type":""#,
        QUOTA_EXCEEDED,
        r#"","title":"Too Many Requests","status":429,"detail":""#,
        detail,
        r#"","violated-policies":["#,
    ] {
        body.extend_from_slice(piece.as_bytes());
    }
    for (index, name) in decision.violated().enumerate() {
        if index > 0 {
            body.push(b',');
        }
        // Writing to a `Vec` cannot fail.
        let _ = serde_json::to_writer(&mut body, name);
    }
    body.extend_from_slice(b"]}");
    problem(StatusCode::TOO_MANY_REQUESTS, body)
}

pub(in crate::middleware) fn failure(
    request: &Parts,
    status: StatusCode,
    detail: &str,
) -> Response<Bytes> {
    let body =
        json!({ "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail });
    grpc::response(request, status, detail, None)
        .unwrap_or_else(|| problem(status, body.to_string().into()))
}

fn problem(status: StatusCode, body: Vec<u8>) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    // Room for the rate limit headers too, so that the map does not have to grow.
    *response.headers_mut() = HeaderMap::with_capacity(6);
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    response
}
