//! `RateLimit-Policy` and `RateLimit`, as structured fields (RFC 9651).

use std::io::{self, Write};

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    limit::SECOND,
    store::{Decision, LimitStatus, outcome::status::NEVER},
};

const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const STATUS: HeaderName = HeaderName::from_static("ratelimit");

/// A version of the IETF draft "RateLimit header fields for HTTP", which still changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IetfDraft {
    /// `RateLimit-Policy: "burst";q=100;w=60` and `RateLimit: "burst";r=50;t=30`.
    V10,
    /// The same form as draft 10.
    V11,
}

/// Appends, because both fields are lists that nested layers add to.
pub(super) fn write(decision: &Decision, headers: &mut HeaderMap) {
    let mut policies = Vec::new();
    let mut statuses = Vec::new();
    for status in decision.limits().filter(|status| !status.is_unlimited()) {
        // Writing to a `Vec` cannot fail.
        let _ = write_policy(&mut policies, status);
        let _ = write_status(&mut statuses, status, decision);
    }
    for (name, list) in [(POLICY, policies), (STATUS, statuses)] {
        if !list.is_empty()
            && let Ok(value) = HeaderValue::try_from(list)
        {
            drop(headers.try_append(name, value));
        }
    }
}

fn write_policy(list: &mut Vec<u8>, status: &LimitStatus) -> io::Result<()> {
    start_item(list, status.name())?;
    write!(list, ";q={}", status.limit())?;
    if status.is_slots() {
        return list.write_all(br#";qu="concurrent-requests""#);
    }
    if let Some(unit) = status.unit() {
        write!(list, r#";qu="{unit}""#)?;
    }
    match status.limit.as_ref().and_then(|limit| limit.algorithm) {
        Some(algorithm) => write!(list, ";w={}", algorithm.window().div_ceil(SECOND)),
        None => Ok(()),
    }
}

fn write_status(list: &mut Vec<u8>, status: &LimitStatus, decision: &Decision) -> io::Result<()> {
    start_item(list, status.name())?;
    write!(list, ";r={}", status.remaining())?;
    match time(status, decision) {
        Some(micros) => write!(list, ";t={}", micros.div_ceil(SECOND)),
        None => Ok(()),
    }
}

/// On a refusal no time is later than `Retry-After`: a violated limit gives its retry time, and
/// another leaves a later reset out.
fn time(status: &LimitStatus, decision: &Decision) -> Option<u64> {
    match decision.retry_after() {
        _ if status.is_slots() || status.retry == NEVER => None,
        None => Some(status.reset),
        Some(_) if status.is_violated() => Some(status.retry),
        Some(_) => Some(status.reset).filter(|&reset| reset <= decision.retry()),
    }
}

fn start_item(list: &mut Vec<u8>, name: &str) -> io::Result<()> {
    if !list.is_empty() {
        list.extend_from_slice(b", ");
    }
    write_name(list, name)
}

/// Quotes a limit's name, as both a structured field's string and a JSON one. The former can hold
/// only printable ASCII, so other bytes are percent-encoded.
pub(super) fn write_name(text: &mut Vec<u8>, name: &str) -> io::Result<()> {
    text.push(b'"');
    for byte in name.bytes() {
        match byte {
            b'"' | b'\\' => text.extend([b'\\', byte]),
            b' '..=b'~' => text.push(byte),
            _ => write!(text, "%{byte:02X}")?,
        }
    }
    text.write_all(b"\"")
}
