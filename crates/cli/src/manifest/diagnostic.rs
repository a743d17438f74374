//! A problem, and its place in a file.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use datakit_planner::resolve::Id;

use super::yaml::Position;

/// The text of one file.
#[derive(Debug)]
pub struct Source {
    /// As it was named; `-` for standard input.
    pub path: PathBuf,
    /// Decoded.
    pub text: String,
    line_starts: OnceLock<Vec<usize>>,
}

impl Source {
    /// The path is only for messages.
    pub fn new(path: impl Into<PathBuf>, text: String) -> Source {
        Source { path: path.into(), text, line_starts: OnceLock::new() }
    }

    fn line(&self, number: u32) -> Option<&str> {
        let starts = || [0].into_iter().chain(self.text.match_indices('\n').map(|(end, _)| end + 1)).collect();
        let start = self.line_starts.get_or_init(starts).get(number.checked_sub(1)? as usize)?;
        self.text[*start..].lines().next()
    }
}

/// How grave a problem is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The manifest cannot be used.
    Error,
    /// A warning that `--strict` makes an error.
    Strict,
    /// The fix may well be in files or a cluster that were not read.
    Warning,
}

/// One problem in a file.
#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// How grave it is.
    pub severity: Severity,
    /// The manifest format's error code, where it has one.
    pub code: Option<&'static str>,
    /// The file.
    pub source: Arc<Source>,
    /// Line 0 stands for the whole file.
    pub at: Position,
    /// The object that it is in, if any.
    pub object: Option<Id>,
    /// Such as `spec.inputs[0]`, or empty.
    pub field: String,
    /// What is wrong, and the fix.
    pub message: String,
    /// The line may hold a credential.
    pub is_sensitive: bool,
}

impl Diagnostic {
    /// An error that belongs to no object.
    pub fn in_file(source: &Arc<Source>, at: Position, message: String) -> Diagnostic {
        let (severity, source) = (Severity::Error, source.clone());
        Diagnostic {
            severity,
            code: None,
            source,
            at,
            object: None,
            field: String::new(),
            message,
            is_sensitive: false,
        }
    }

    /// With this error code.
    pub fn coded(self, code: Option<&'static str>) -> Diagnostic {
        Diagnostic { code, ..self }
    }

    /// The start of its line, unless that may hold a credential.
    pub fn snippet(&self) -> Option<&str> {
        const LONGEST: usize = 160;
        let line = self.source.line(self.at.line).filter(|_| !self.is_sensitive)?;
        Some(&line[..line.floor_char_boundary(LONGEST)])
    }
}
