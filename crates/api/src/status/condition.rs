//! Conditions as kstatus reads them, and every reason that they give.

use compact_str::CompactString;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{is_default, limits};

/// The object is valid, and its references resolve.
pub const READY: &str = "Ready";
/// It is not Ready, and waits for another object.
pub const RECONCILING: &str = "Reconciling";
/// It is not Ready, and needs an edit.
pub const STALLED: &str = "Stalled";
/// On a DataSet that has `freshness`.
pub const FRESH: &str = "Fresh";
/// No governance rule is broken.
pub const COMPLIANT: &str = "Compliant";
/// On a DataSet that has checks.
pub const CHECKS_PASSED: &str = "ChecksPassed";
/// On a DataSet that has `watch`.
pub const WATCHED: &str = "Watched";
/// On a streaming Transform: all of its workers are up.
pub const AVAILABLE: &str = "Available";
/// On a streaming sync: its workers commit, or find that there is nothing new.
pub const COMMITTING: &str = "Committing";
/// On a Transform that has `verify`: its outputs were equal to its source.
pub const VERIFIED: &str = "Verified";

macro_rules! reasons {
    ($($name:ident),* $(,)?) => {
        /// Why a condition has its value, or why a run ended as it did.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Reason { $(#[doc = concat!("`", stringify!($name), "`, as the table of reasons in the manual explains it.")] $name),* }

        impl Reason {
            /// Every reason.
            pub const ALL: &[Reason] = &[$(Reason::$name),*];

            /// As a status spells it.
            pub fn name(self) -> &'static str {
                match self { $(Reason::$name => stringify!($name)),* }
            }
        }
    };
}

reasons! {
    Resolved, InvalidSpec, LimitExceeded, ConnectorNotFound, ConnectorUnsuitable, ConnectionIncomplete, StoreNotFound,
    StoreNotAllowed, DataSetNotFound, GroupNotFound, GroupIncomplete, Unroutable, Cycle, GovernanceViolation, NoFindings,
    Fresh, Stale, NeverUpdated, WorkersReady, WorkersNotReady, Suspended,
    Completed, Error, OutOfMemory, Timeout, StartTimeout, Evicted, JobDeleted, Cancelled, Replaced, Restarted,
    CheckFailed, ChecksPassed, NotChecked, Watching, WatchStarting, WatchFailed,
    Committing, StreamStalled, NotReported, Equal, Different, VerifyFailed, Unverifiable, NotVerified,
}

impl Reason {
    /// Whether another object's arrival is the expected fix, so that GitOps tools should wait and not fail.
    pub fn is_awaiting(self) -> bool {
        use Reason::*;
        matches!(self, ConnectorNotFound | StoreNotFound | DataSetNotFound | GroupNotFound | GroupIncomplete)
    }
}

/// Why an object is not Ready.
#[derive(Clone, Debug, PartialEq)]
pub struct Fault {
    /// In one word.
    pub reason: Reason,
    /// The cause, and the fix.
    pub message: String,
}

impl Fault {
    /// A fault that is in the object itself.
    pub fn new(reason: Reason, message: impl Into<String>) -> Fault {
        Fault { reason, message: message.into() }
    }

    /// Puts one more link of the chain in front: `input "users" -> store "warehouse": ...`.
    pub fn via(self, kind: &str, name: &str) -> Fault {
        Fault { message: format!("{kind} {name:?} -> {}", self.message), ..self }
    }

    /// Names the object that the fault is in.
    pub fn at(self, kind: &str, name: &str) -> Fault {
        Fault { message: format!("{kind} {name:?}: {}", self.message), ..self }
    }
}

/// The status of a condition.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum Truth {
    /// It holds.
    True,
    /// It does not hold.
    False,
    /// It is not known yet.
    #[default]
    Unknown,
}

/// One fact about an object, in the usual form of Kubernetes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// What the condition is about.
    #[serde(rename = "type")]
    #[schemars(with = "String")]
    pub type_: CompactString,
    /// Whether it holds.
    pub status: Truth,
    /// Why, in one word.
    #[schemars(with = "String")]
    pub reason: CompactString,
    /// Why, and the fix.
    #[serde(default)]
    pub message: String,
    /// When `status` last changed.
    #[schemars(with = "String")]
    pub last_transition_time: Timestamp,
    /// The generation that it describes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub observed_generation: i64,
}

/// An object's conditions, one of each type.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Conditions(pub Vec<Condition>);

impl Conditions {
    /// The one of this type.
    pub fn get(&self, type_: &str) -> Option<&Condition> {
        self.0.iter().find(|condition| condition.type_ == type_)
    }

    /// Whether the one of this type is there, with this status.
    pub fn is(&self, type_: &str, status: Truth) -> bool {
        self.get(type_).is_some_and(|condition| condition.status == status)
    }

    /// Starts the conditions that replace these.
    pub fn revise(&self, generation: i64, now: Timestamp) -> Revision<'_> {
        Revision { before: self, after: Conditions::default(), generation, now }
    }
}

/// New conditions, which keep the transition times of those that have not changed.
pub struct Revision<'a> {
    before: &'a Conditions,
    after: Conditions,
    generation: i64,
    now: Timestamp,
}

impl Revision<'_> {
    /// Adds a condition. Each type is set once.
    pub fn set(&mut self, type_: &str, status: Truth, reason: Reason, message: &str) {
        let unchanged = self.before.get(type_).filter(|before| before.status == status);
        self.after.0.push(Condition {
            type_: type_.into(),
            status,
            reason: reason.name().into(),
            message: limits::clip(message.into()),
            last_transition_time: unchanged.map_or(self.now, |before| before.last_transition_time),
            observed_generation: self.generation,
        });
    }

    /// Sets Ready, from a remark or a fault. A fault also sets Reconciling or Stalled.
    pub fn ready(&mut self, outcome: Result<&str, &Fault>) {
        match outcome {
            Ok(remark) => self.set(READY, Truth::True, Reason::Resolved, remark),
            Err(Fault { reason, message }) => {
                self.set(READY, Truth::False, *reason, message);
                self.set(if reason.is_awaiting() { RECONCILING } else { STALLED }, Truth::True, *reason, message);
            }
        }
    }

    /// Gives those that were set.
    pub fn finish(self) -> Conditions {
        self.after
    }
}
