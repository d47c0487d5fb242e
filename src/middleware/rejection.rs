//! The layer's own responses, as problem details (RFC 9457) unless the request is gRPC.

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header::CONTENT_TYPE, request::Parts};
use serde_json::{Value, json};

use super::grpc;
use crate::store::Decision;

/// From the IETF draft "RateLimit header fields for HTTP".
const QUOTA_EXCEEDED: &str = "https://iana.org/assignments/http-problem-types#quota-exceeded";

pub(super) fn refusal(request: &Parts, decision: &Decision) -> Response<Bytes> {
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
    let violated = Value::from_iter(decision.violated());
    let body = format!(
        r#"{{"type":"{QUOTA_EXCEEDED}","title":"Too Many Requests","status":429,"detail":"{detail}","violated-policies":{violated}}}"#
    );
    problem(StatusCode::TOO_MANY_REQUESTS, body)
}

pub(super) fn failure(request: &Parts, status: StatusCode, detail: &str) -> Response<Bytes> {
    let body =
        json!({ "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail });
    grpc::response(request, status, detail, None)
        .unwrap_or_else(|| problem(status, body.to_string()))
}

fn problem(status: StatusCode, body: String) -> Response<Bytes> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
    response
}
