use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{is_default, limits, schema};

/// When a batch Transform runs.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    schema::rule("self.policy != 'schedule' || has(self.schedule)", ".schedule", "the policy schedule needs a schedule"),
    schema::rule(
        "self.policy != 'composite' || (has(self.policies) && size(self.policies) > 0)",
        ".policies",
        "the policy composite needs policies, such as [schedule, on-change]",
    ),
    schema::rule(
        "self.policy != 'composite' || !has(self.policies) || !('schedule' in self.policies) || has(self.schedule)",
        ".schedule",
        "the policy schedule needs a schedule",
    ),
    schema::rule("!has(self.policies) || !('composite' in self.policies)", ".policies", "composite cannot hold itself"),
]))]
pub struct Trigger {
    /// What starts a run. A manual request works under every policy.
    pub policy: Policy,
    /// The times to run at, for the policy schedule.
    pub schedule: Option<ScheduleSpec>,
    /// The policies to combine, for the policy composite.
    #[schemars(length(max = 8))]
    #[serde(default, skip_serializing_if = "is_default")]
    pub policies: Vec<Policy>,
    /// Options for the policy on-change.
    pub on_change: Option<OnChange>,
}

impl Trigger {
    /// Whether this is its policy, or one that it combines.
    pub fn has(&self, policy: Policy) -> bool {
        self.policy == policy || (self.policy == Policy::Composite && self.policies.contains(&policy))
    }
}

/// What starts a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// The times of a cron expression.
    Schedule,
    /// A change of an input.
    OnChange,
    /// Only a request.
    #[default]
    Manual,
    /// Each of `policies`.
    Composite,
}

/// The times to run at.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ScheduleSpec {
    /// Five fields (minute, hour, day of month, month, day of week), or `@daily` and the like.
    #[schemars(length(min = 1, max = 256))]
    pub cron: String,
    /// An IANA time zone. Defaults to UTC.
    #[schemars(length(max = 64))]
    pub timezone: Option<String>,
    /// Skip a slot that cannot start within this long. By default a late slot still runs.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub starting_deadline: Option<String>,
    /// Hold scheduled runs. Other causes still start runs.
    #[serde(default, skip_serializing_if = "is_default")]
    pub suspend: bool,
}

impl ScheduleSpec {
    /// The cron expression and the time zone, whatever their spacing. It is stored.
    pub fn expression(&self) -> String {
        Vec::from_iter(self.cron.split_whitespace().chain([self.timezone.as_deref().unwrap_or("UTC")])).join(" ")
    }
}

/// The options of the policy on-change.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct OnChange {
    /// Run when any input has changed (the default), or only once all have.
    pub when: Option<When>,
    /// The least time from the start of one run to the start of an on-change run.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub min_interval: Option<String>,
}

/// Which inputs must have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum When {
    /// At least one.
    Any,
    /// Every one.
    All,
}

/// What a run that is due does while another is under way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ConcurrencyPolicy {
    /// It waits.
    #[default]
    Forbid,
    /// It starts beside the other.
    Allow,
    /// It stops the other.
    Replace,
}

/// How a failed run is tried again.
#[skip_serializing_none]
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Retry {
    /// Attempts in all, the first included. Defaults to 3.
    #[schemars(range(min = 1, max = limits::ATTEMPTS))]
    pub max_attempts: Option<u32>,
    /// Whether the wait doubles after each failure (exponential, the default) or stays at `minInterval` (fixed).
    pub strategy: Option<RetryStrategy>,
    /// The wait after the first failure. Defaults to 10s.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub min_interval: Option<String>,
    /// The longest wait. Defaults to 10m, or to `minInterval` if that is longer.
    #[schemars(regex(pattern = schema::DURATION), length(max = 32))]
    pub max_interval: Option<String>,
}

/// How the wait between attempts grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RetryStrategy {
    /// It doubles.
    Exponential,
    /// It stays the same.
    Fixed,
}
