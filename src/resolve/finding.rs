//! A breach of a governance rule.

use super::Name;

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    /// The DataSet to change.
    pub dataset: Name,
    pub field: String,
    pub rule: Rule,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// E025.
    PiiUnclassified,
    UnknownDataSet,
    UnknownField,
    PiiUnmarked,
    Downgraded,
}
