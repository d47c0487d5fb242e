use std::{
    fmt,
    path::{Path, PathBuf},
};

/// Why [`Rules`](super::Rules) could not be loaded. Its text names the file and the line.
#[derive(Debug, Clone)]
pub struct RulesError {
    file: Option<PathBuf>,
    line: Option<usize>,
    reason: String,
}

impl RulesError {
    /// The line of the mistake, from 1. `None` if it is about the file as a whole.
    pub fn line(&self) -> Option<usize> {
        self.line
    }

    pub(super) fn new(line: Option<usize>, reason: impl fmt::Display) -> Self {
        Self { file: None, line, reason: reason.to_string() }
    }

    pub(super) fn in_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }
}

impl fmt::Display for RulesError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.reason)
    }
}

impl std::error::Error for RulesError {}
