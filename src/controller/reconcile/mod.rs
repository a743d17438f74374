//! One function for each kind: from the cache to the one request that the object needs next.

mod declarations;
mod stream;
mod transform;
mod watch;
mod watched;

use jiff::Timestamp;
use k8s_openapi::api::{apps::v1::Deployment, batch::v1::Job};

pub use self::{
    declarations::{compliance, connector, dataset, group, store},
    transform::{TransformContext, transform},
    watch::{StoreContext, replicated_store, watched_store},
};
use crate::{
    api::status::{Conditions, JobRecord},
    resolve::{AnyStatus, Id},
    trigger::notice::{self, Notice},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Request {
    /// Conditional on the version that the decision was made from.
    WriteStatus(AnyStatus),
    /// For a Store it is the watcher's, and the stamp has only its name.
    CreateJob(Box<Job>, Box<JobRecord>),
    DeleteJob(String),
    /// Replaces the Deployment if this carries a resource version, and creates it if not.
    PutDeployment(Box<Deployment>),
    DeleteDeployment(String),
    /// Read the object, and a Transform's children, from the API server.
    Refresh,
}

impl Request {
    pub fn name(&self) -> &'static str {
        match self {
            Request::WriteStatus(_) => "write_status",
            Request::CreateJob(..) => "create_job",
            Request::DeleteJob(_) => "delete_job",
            Request::PutDeployment(_) => "put_deployment",
            Request::DeleteDeployment(_) => "delete_deployment",
            Request::Refresh => "refresh",
        }
    }
}

#[derive(Debug, Default)]
pub struct Step {
    pub request: Option<Request>,
    /// Whether a run waits for the request. Others give way when many runs are due.
    pub urgent: bool,
    /// To announce once the request has succeeded.
    pub notices: Vec<Notice>,
    pub wake_at: Option<Timestamp>,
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
