use std::{
    cmp::Reverse,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use http::{
    HeaderMap, HeaderName, HeaderValue, Response,
    header::{Entry, RETRY_AFTER},
};

use super::{IetfDraft, ietf, numbers};
use crate::{
    limit::{SECOND, amount::UNIT},
    store::{
        Decision,
        decision::{NEVER, Standing},
    },
};

const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// Marks a refusal, whatever its status, so that outer layers leave its headers alone.
#[derive(Clone)]
struct Refused;

#[inline]
pub(super) fn is_refusal<B>(response: &Response<B>) -> bool {
    response.extensions().get::<Refused>().is_some()
}

/// The end of the year 9999, the last that an HTTP date can spell.
const LAST_DATE: u64 = 253_402_300_799;

/// Which headers the layer sends. By default, `X-RateLimit-*` and `Retry-After`.
///
/// ```
/// use tower_quota::{Headers, ResetFormat};
///
/// let like_github = Headers::new().reset_format(ResetFormat::UnixTime);
/// let terse = Headers::none().retry_after(true);
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
// One aligned word, which copies without stalling.
#[repr(align(8))]
pub struct Headers {
    x_ratelimit: bool,
    reset_format: ResetFormat,
    retry_after: bool,
    retry_after_as_date: bool,
    ietf: Option<IetfDraft>,
    on_allowed: bool,
}

/// The form of `X-RateLimit-Reset`. Each is rounded up to a whole second.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum ResetFormat {
    /// Seconds from now.
    #[default]
    Seconds,
    /// Seconds since 1970.
    UnixTime,
    /// An HTTP date.
    HttpDate,
}

impl Headers {
    /// `X-RateLimit-Limit`, `-Remaining` and `-Reset` on every response, `Retry-After` on refusals.
    pub fn new() -> Self {
        Self::none().x_ratelimit(true).retry_after(true)
    }

    /// No headers; switch on the ones you want.
    pub fn none() -> Self {
        Self {
            x_ratelimit: false,
            reset_format: ResetFormat::Seconds,
            retry_after: false,
            retry_after_as_date: false,
            ietf: None,
            on_allowed: true,
        }
    }

    /// Whether to send the three `X-RateLimit-*` headers.
    pub fn x_ratelimit(self, send: bool) -> Self {
        Self { x_ratelimit: send, ..self }
    }

    /// The form of `X-RateLimit-Reset`.
    pub fn reset_format(self, reset_format: ResetFormat) -> Self {
        Self { reset_format, ..self }
    }

    /// Whether to send `Retry-After` on refusals.
    pub fn retry_after(self, send: bool) -> Self {
        Self { retry_after: send, ..self }
    }

    /// Whether `Retry-After` is an HTTP date, in place of seconds.
    pub fn retry_after_as_date(self, as_date: bool) -> Self {
        Self { retry_after_as_date: as_date, ..self }
    }

    /// Also sends `RateLimit-Policy` and `RateLimit`, with an item for every limit.
    pub fn ietf(self, draft: IetfDraft) -> Self {
        Self { ietf: Some(draft), ..self }
    }

    /// Whether allowed responses get headers too. Switch it off to leave them untouched.
    pub fn on_allowed(self, send: bool) -> Self {
        Self { on_allowed: send, ..self }
    }

    #[inline]
    pub(super) fn write_allowed<B>(&self, standing: &Standing, response: &mut Response<B>) {
        if !(self.on_allowed && self.x_ratelimit) || is_refusal(response) {
            return;
        }
        let remaining = standing.remaining / UNIT;
        // A map at its maximum size takes no more headers; that must not be a panic.
        match response.headers_mut().try_entry(REMAINING) {
            Ok(Entry::Vacant(entry)) => drop(entry.try_insert(numbers::value(remaining))),
            Ok(Entry::Occupied(_)) => {
                if !self.outranks(standing, response) {
                    return;
                }
                response.headers_mut().remove(RESET);
                drop(response.headers_mut().try_insert(REMAINING, numbers::value(remaining)));
            }
            Err(_) => return,
        }
        self.write_limit_and_reset(standing, response.headers_mut());
    }

    pub(super) fn has_ietf(self) -> bool {
        self.ietf.is_some()
    }

    pub(super) fn write_ietf_allowed<B>(self, decision: &Decision, response: &mut Response<B>) {
        if self.on_allowed && self.has_ietf() && !is_refusal(response) {
            ietf::write(decision, response.headers_mut());
        }
    }

    /// Whether `standing` is tighter than the figures that an inner layer has written.
    fn outranks<B>(self, standing: &Standing, response: &Response<B>) -> bool {
        let number = |value: &HeaderValue| {
            let text = value.to_str().ok()?;
            let date = || httpdate::parse_http_date(text).ok()?.duration_since(UNIX_EPOCH).ok();
            text.parse::<u64>().ok().or_else(|| Some(date()?.as_secs()))
        };
        let inner = |name| response.headers().get(name).and_then(number);
        let ours =
            (standing.remaining / UNIT, Reverse(number(&self.reset_format.value(standing.reset))));
        inner(REMAINING).is_none_or(|remaining| ours < (remaining, Reverse(inner(RESET))))
    }

    pub(super) fn write_refusal<B>(self, decision: &Decision, response: &mut Response<B>) {
        response.extensions_mut().insert(Refused);
        let headers = response.headers_mut();
        let standing = &decision.tightest;
        if self.x_ratelimit {
            drop(headers.try_insert(REMAINING, numbers::value(decision.remaining())));
            self.write_limit_and_reset(standing, headers);
        }
        if self.has_ietf() {
            ietf::write(decision, headers);
        }
        if self.retry_after && standing.retry != NEVER && !headers.contains_key(RETRY_AFTER) {
            let format =
                if self.retry_after_as_date { ResetFormat::HttpDate } else { ResetFormat::Seconds };
            drop(headers.try_insert(RETRY_AFTER, format.value(standing.retry)));
        }
    }

    #[inline]
    fn write_limit_and_reset(self, standing: &Standing, headers: &mut HeaderMap) {
        drop(headers.try_insert(LIMIT, numbers::recurring(standing.capacity / UNIT)));
        if !standing.is_slots.get() {
            drop(headers.try_insert(RESET, self.reset_format.value(standing.reset)));
        }
    }
}

impl Default for Headers {
    fn default() -> Self {
        Self::new()
    }
}

impl ResetFormat {
    #[inline]
    fn value(self, micros: u64) -> HeaderValue {
        match self {
            Self::Seconds => numbers::value(micros.div_ceil(SECOND)),
            Self::UnixTime => numbers::value(unix_time_in(micros)),
            Self::HttpDate => {
                let date =
                    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(unix_time_in(micros)));
                HeaderValue::try_from(date).unwrap_or_else(|_| Self::Seconds.value(micros))
            }
        }
    }
}

fn unix_time_in(micros: u64) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
    now.saturating_add(micros).div_ceil(SECOND).min(LAST_DATE)
}
