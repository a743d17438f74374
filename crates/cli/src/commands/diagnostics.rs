//! Problems in manifests, as they are printed.

use anstyle::AnsiColor;
use serde_json::{Value, json};

use super::output::{paint, printable};
use crate::manifest::{Diagnostic, Severity};

pub fn is_error(diagnostic: &Diagnostic, strict: bool) -> bool {
    diagnostic.severity == Severity::Error || (strict && diagnostic.severity == Severity::Strict)
}

fn severity(diagnostic: &Diagnostic, strict: bool) -> &'static str {
    if is_error(diagnostic, strict) { "error" } else { "warning" }
}

/// The first line has the form that editors and CI systems link to a file.
pub fn describe(diagnostic: &Diagnostic, strict: bool, in_colour: bool) -> String {
    let Diagnostic { at, code, .. } = diagnostic;
    let colour = if is_error(diagnostic, strict) { AnsiColor::Red } else { AnsiColor::Yellow };
    let paint = |text: &str| if in_colour { paint(colour, text) } else { text.into() };
    let mut place = printable(&diagnostic.source.path.to_string_lossy());
    if at.line > 0 {
        place += &format!(":{}:{}", at.line, at.column);
    }
    let label = format!("{}{}", severity(diagnostic, strict), code.map(|code| format!("[{code}]")).unwrap_or_default());
    let object = diagnostic.object.as_ref().map(|id| format!("{} {:?}", id.kind, id.key.name)).unwrap_or_default();
    let parts = [&object, &diagnostic.field, &diagnostic.message].into_iter().filter(|part| !part.is_empty());
    let mut text =
        format!("{place}: {}: {}\n", paint(&label), printable(&parts.cloned().collect::<Vec<_>>().join(": ")));
    if let Some(line) = diagnostic.snippet() {
        let indent = (at.column as usize).saturating_sub(1).min(line.len());
        text += &format!("{:>5} | {}\n      | {:indent$}{}\n", at.line, printable(line), "", paint("^"));
    }
    text
}

pub fn as_data(diagnostic: &Diagnostic, strict: bool) -> Value {
    let object = diagnostic.object.as_ref();
    json!({
        "severity": severity(diagnostic, strict),
        "code": diagnostic.code,
        "file": diagnostic.source.path.to_string_lossy(),
        "line": diagnostic.at.line.max(1),
        "column": diagnostic.at.column.max(1),
        "kind": object.map(|id| id.kind),
        "name": object.map(|id| &id.key.name),
        "field": diagnostic.field,
        "message": diagnostic.message,
        "snippet": diagnostic.snippet(),
    })
}
