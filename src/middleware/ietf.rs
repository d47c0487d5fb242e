//! `RateLimit-Policy` and `RateLimit`, as structured fields (RFC 9651).

use std::fmt::Write;

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::{
    limit::{SECOND, amount::UNIT},
    store::{
        Decision,
        decision::{NEVER, Standing},
    },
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
    let (mut policies, mut statuses) = (Vec::new(), Vec::new());
    for (rule, standing) in decision.standings() {
        let name = quoted(&rule.label);
        let mut policy = format!("{name};q={}", standing.capacity / UNIT);
        if standing.is_slots.get() {
            policy.push_str(r#";qu="concurrent-requests""#);
        } else if let Some(algorithm) = &rule.algorithm {
            let _ = write!(policy, ";w={}", algorithm.meter().window().div_ceil(SECOND));
        }
        policies.push(policy);
        let time = time(standing, decision)
            .map_or(String::new(), |micros| format!(";t={}", micros.div_ceil(SECOND)));
        statuses.push(format!("{name};r={}{time}", standing.remaining / UNIT));
    }
    for (name, items) in [(POLICY, policies), (STATUS, statuses)] {
        if let (false, Ok(value)) = (items.is_empty(), HeaderValue::try_from(items.join(", "))) {
            drop(headers.try_append(name, value));
        }
    }
}

/// On a refusal no time is later than `Retry-After`: a violated limit gives its retry time, and
/// another leaves a later reset out.
fn time(standing: &Standing, decision: &Decision) -> Option<u64> {
    match decision.retry_after() {
        _ if standing.is_slots.get() || standing.retry == NEVER => None,
        None => Some(standing.reset),
        Some(_) if standing.retry > 0 => Some(standing.retry),
        Some(_) => Some(standing.reset).filter(|&reset| reset <= decision.tightest.retry),
    }
}

/// A string can hold only printable ASCII, so other bytes are percent-encoded.
fn quoted(name: &str) -> String {
    let mut text = String::from('"');
    for byte in name.bytes() {
        let _ = match byte {
            b'"' | b'\\' => write!(text, "\\{}", char::from(byte)),
            b' '..=b'~' => text.write_char(byte.into()),
            _ => write!(text, "%{byte:02X}"),
        };
    }
    text + "\""
}
