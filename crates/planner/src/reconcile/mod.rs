//! One function for each kind: from the cache to the one request that the object needs next.

mod commits;
mod declarations;
mod slots;
mod stream;
mod transform;
mod verification;
mod watch;
mod watched;

use datakit_api::status::{Conditions, JobRecord};
use jiff::Timestamp;
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job};

pub use self::{
    declarations::{compliance, connector, dataset, group, store},
    transform::{TransformContext, transform},
    verification::Verifier,
    watch::{StoreContext, watched_store},
};
use crate::{
    resolve::{AnyStatus, Id},
    trigger::notice::{self, Notice},
};

/// One call of the API server.
#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    /// Conditional on the version that the decision was made from.
    WriteStatus(AnyStatus),
    /// For a Store it is the watcher's, and the stamp has only its name.
    CreateJob(Box<Job>, Box<JobRecord>),
    /// It is no run, so a failure holds up none.
    CreateVerifyJob(Box<Job>),
    /// By its name.
    DeleteJob(String),
    /// Replaces the Deployment if this carries a resource version, and creates it if not.
    PutDeployment(Box<Deployment>),
    /// By its name.
    DeleteDeployment(String),
    /// Read the object, and a Transform's children, from the API server.
    Refresh,
}

impl Request {
    /// For metrics and logs.
    pub fn name(&self) -> &'static str {
        match self {
            Request::WriteStatus(_) => "write_status",
            Request::CreateJob(..) | Request::CreateVerifyJob(_) => "create_job",
            Request::DeleteJob(_) => "delete_job",
            Request::PutDeployment(_) => "put_deployment",
            Request::DeleteDeployment(_) => "delete_deployment",
            Request::Refresh => "refresh",
        }
    }
}

/// What one object needs next.
#[derive(Debug, Default)]
pub struct Step {
    /// Nothing, if it is as it should be.
    pub request: Option<Request>,
    /// Whether a run waits for the request. Others give way when many runs are due.
    pub urgent: bool,
    /// To announce once the request has succeeded.
    pub notices: Vec<Notice>,
    /// When the passing of time may change that.
    pub wake_at: Option<Timestamp>,
    /// An object whose progress may change it.
    pub awaits: Option<Id>,
}

impl Step {
    fn write_status(before: &Conditions, status: AnyStatus) -> Step {
        Step {
            notices: notice::of_conditions(before, status.conditions()),
            request: Some(Request::WriteStatus(status)),
            ..Step::default()
        }
    }
}
