use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

/// The comparisons that `spec.verify` asks for.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct VerificationStatus {
    /// The cron expression and the time zone.
    pub schedule: String,
    /// Times of the schedule up to this one need no further comparison.
    #[schemars(with = "String")]
    pub since: Timestamp,
    /// The last value of the annotation verify-requested that was acted on.
    pub request: Option<String>,
    /// The next time of the schedule.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub next: Option<Timestamp>,
    /// Why a comparison that is due has not started.
    pub waiting: Option<String>,
    /// The one under way.
    pub active: Option<Verification>,
    /// The one that ended last.
    pub last: Option<Verification>,
}

/// One comparison of a sync's outputs with its source.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    /// Its Job, whose log has the keys of some rows that differ.
    pub job: String,
    /// When it began.
    #[schemars(with = "String")]
    pub started_at: Timestamp,
    /// When it ended.
    #[schemars(with = "Option<String>")]
    #[serde(default)]
    pub finished_at: Option<Timestamp>,
    /// What it came to.
    pub result: Option<VerificationResult>,
    /// The counts, or the error.
    pub message: Option<String>,
}

/// What a comparison came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum VerificationResult {
    /// Every table was compared, and none differs.
    Equal,
    /// A table differs.
    Different,
    /// It could not run, or one end could not be read.
    Failed,
    /// None differs, but some are of a kind that cannot be compared.
    Unverifiable,
}
