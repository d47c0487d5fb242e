//! The text form of several limits: each one's own, with `;` between them.

use std::{fmt, str::FromStr};

use super::{Cursor, Limit, LimitError, Parsed, fail};
use crate::store::Limits;

/// The empty set has a word, so that a setting left blank is an error and not the end of all limits.
const NO_LIMITS: &str = "none";

/// Reads [limits](Limit#impl-FromStr-for-Limit) with `;` between them.
///
/// A `;` before an option or inside quotes belongs to its limit, so the text of one [`Limit`] is
/// that limit. The empty set is `none`.
///
/// ```
/// use tower_quota::{Limit, Limits};
///
/// let limits: Limits = "10/s; 1000/day".parse()?;
/// assert_eq!(limits, Limits::from([Limit::per_second(10), Limit::per_day(1000)]));
/// assert_eq!(limits.to_string(), "10/s; 1000/day");
/// # Ok::<(), tower_quota::LimitError>(())
/// ```
impl FromStr for Limits {
    type Err = LimitError;

    fn from_str(text: &str) -> Parsed<Self> {
        let mut cursor = Cursor(text.trim_start_matches('\u{feff}'));
        let mut limits = Vec::new();
        if cursor.0.trim().eq_ignore_ascii_case(NO_LIMITS) {
            return Ok(limits.into());
        }
        loop {
            let start = cursor.0;
            match cursor.limit() {
                Ok(limit) => limits.push(limit),
                Err(error) => return Err(in_part(&error, limits.len() + 1, start, cursor.0)),
            }
            if cursor.0.trim().is_empty() {
                return Ok(limits.into());
            }
        }
    }
}

impl fmt::Display for Limits {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut limits = self.iter();
        match limits.next() {
            Some(first) => write!(f, "{first}")?,
            None => f.write_str(NO_LIMITS)?,
        }
        limits.try_for_each(|limit| write!(f, "; {limit}"))
    }
}

impl Cursor<'_> {
    /// Whether a `;` comes next, and then another limit as opposed to an option.
    pub(super) fn at_next_limit(&self) -> bool {
        let mut ahead = Cursor(self.0);
        // No option starts with a number, so that is a limit even if it goes on to be a bad one.
        ahead.symbol(&[';']) && (ahead.at_number() || ahead.kind().is_ok())
    }

    /// A limit that no other follows.
    pub(super) fn only_limit(&mut self) -> Parsed<Limit> {
        let limit = self.limit()?;
        if !self.0.trim().is_empty() {
            return fail("unexpected second limit (a `Limit` is one, and `Limits` are several)");
        }
        Ok(limit)
    }
}

/// Names the part that begins at `start`, and failed with `unread` left.
fn in_part(error: &LimitError, number: usize, start: &str, unread: &str) -> LimitError {
    let later_parts = unread.find(';').map_or(0, |end| unread.len() - end);
    let shown: String = start[..start.len() - later_parts].trim().chars().take(80).collect();
    LimitError::new(format!(
        "part {number}, {shown:?}: {}; good examples are \"100/min\" and \"10/s; 1000/day\"",
        error.reason
    ))
}
