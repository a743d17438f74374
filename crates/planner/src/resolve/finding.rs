//! A breach of a governance rule.

use super::Name;

/// One breach of a governance rule.
#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// The DataSet to change.
    pub dataset: Name,
    /// The field of it to change.
    pub field: String,
    /// Which rule is broken.
    pub rule: Rule,
    /// What is wrong, and the fix.
    pub message: String,
}

/// A way to break governance.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// E025.
    PiiUnclassified,
    /// A `from` names no DataSet.
    UnknownDataSet,
    /// A `from` names no column of its DataSet.
    UnknownField,
    /// A column is drawn from personal data, and is not marked `pii`.
    PiiUnmarked,
    /// An output is classified lower than its input.
    Downgraded,
}
