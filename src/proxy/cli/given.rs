//! One value for a setting, and where it came from.

use super::options::Setting;

pub(super) struct Given {
    pub setting: &'static Setting,
    pub text: String,
    /// For messages: the flag, the variable, or the file and line.
    pub source: String,
}
