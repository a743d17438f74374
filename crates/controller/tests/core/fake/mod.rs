//! The real engine against a cluster in memory, for scenarios in which nothing goes wrong unless the test says so.

mod api;
mod node;

use datakit_api::{
    DataSetSpec, Kind, TransformSpec,
    names::annotation,
    run_report::RunReport,
    status::{AVAILABLE, Conditions, READY, RECONCILING, Reason, STALLED, TransformStatus, Truth},
};
use datakit_controller::engine::{Engine, Observation, Progress, Task};
use datakit_planner::{
    resolve::{Id, Key, Settings},
    trigger::PodState,
};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value, json};

pub use self::api::{Api, Created, sources};
use crate::manifests::{NAMESPACE, connector, dataset, store};

pub const START: &str = "2026-03-02T12:00:30Z";

pub fn key(name: &str) -> Key {
    Key::new(NAMESPACE, name)
}

pub fn id(kind: Kind, name: &str) -> Id {
    Id::new(kind, &if kind.is_namespaced() { key(name) } else { Key::new("", name) })
}

pub fn start_engine(api: &mut Api, settings: Settings) -> Engine {
    let mut engine = Engine::new(settings, sources());
    for source in sources() {
        engine.observe(Observation::Listing(source.clone()));
        api.list(&source);
    }
    engine
}

/// Each method that changes something lets the operator settle before it returns, unless that is `down`.
pub struct Cluster {
    pub api: Api,
    pub engine: Engine,
    pub now: Timestamp,
    pub down: bool,
    tokens: usize,
}

impl Cluster {
    pub fn empty(settings: Settings) -> Cluster {
        let mut api = Api::default();
        Cluster { engine: start_engine(&mut api, settings), api, now: START.parse().unwrap(), down: false, tokens: 0 }
    }

    /// With a Connector, the Store `db`, and the DataSets `a` to `f`.
    pub fn with(objects: impl IntoIterator<Item = Value>) -> Cluster {
        let mut cluster = Cluster::empty(Settings::default());
        cluster.apply_all(
            [connector("postgres", "postgres", Some("1.0.0")), store("db")]
                .into_iter()
                .chain(["a", "b", "c", "d", "e", "f"].map(dataset))
                .chain(objects),
        );
        cluster
    }

    pub fn apply(&mut self, object: Value) {
        self.apply_all([object]);
    }

    pub fn apply_all(&mut self, objects: impl IntoIterator<Item = Value>) {
        objects.into_iter().for_each(|object| self.api.apply(object, self.now));
        self.settle();
    }

    pub fn delete(&mut self, kind: Kind, name: &str) {
        self.api.delete(&id(kind, name), self.now);
        self.settle();
    }

    pub fn edit(&mut self, transform: &str, spec: Value) {
        self.api.patch(&id(Kind::Transform, transform), json!({"spec": spec}), self.now);
        self.settle();
    }

    pub fn annotate(&mut self, kind: Kind, name: &str, key: &str, value: &str) {
        self.api.patch(&id(kind, name), json!({"annotations": {key: value}}), self.now);
        self.settle();
    }

    pub fn request(&mut self, transform: &str) {
        self.tokens += 1;
        self.annotate(Kind::Transform, transform, annotation::RUN_REQUESTED, &self.tokens.to_string());
    }

    pub fn signal(&mut self, dataset: &str) {
        self.tokens += 1;
        self.annotate(Kind::DataSet, dataset, annotation::DATA_VERSION, &self.tokens.to_string());
    }

    pub fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        self.settle();
    }

    pub fn restart(&mut self) {
        self.down = false;
        self.engine = start_engine(&mut self.api, self.engine.settings().clone());
        self.settle();
    }

    /// Starts the pod of the Transform's newest Job, and returns the name of both.
    pub fn start_pod(&mut self, transform: &str) -> String {
        let job = self.last(transform).stamp.run.job.clone();
        if !self.api.pods.contains_key(&job) {
            self.api.schedule(&job);
            self.api.set_pod_state(&job, PodState::Running);
            self.settle();
        }
        job
    }

    pub fn end(&mut self, transform: &str, reason: Reason, report: Option<RunReport>) {
        let job = self.start_pod(transform);
        self.api.exit(&job, reason, report, self.now);
        self.api.conclude(&job, self.now);
        self.settle();
    }

    pub fn succeed(&mut self, transform: &str) {
        self.end(transform, Reason::Completed, None);
    }

    pub fn fail(&mut self, transform: &str) {
        self.end(transform, Reason::Error, None);
    }

    pub fn remove_pod(&mut self, name: &str) {
        self.api.remove_pod(name);
        self.settle();
    }

    pub fn created<'a>(&'a self, transform: &'a str) -> impl DoubleEndedIterator<Item = &'a Created> {
        self.api.created.iter().filter(move |created| created.transform.name == transform)
    }

    pub fn last<'a>(&'a self, transform: &'a str) -> &'a Created {
        self.created(transform).next_back().unwrap_or_else(|| panic!("no Job: {:#?}", self.status(transform)))
    }

    /// How many Jobs the Transform has ever had.
    pub fn jobs(&self, transform: &str) -> usize {
        self.created(transform).count()
    }

    pub fn status(&self, transform: &str) -> &TransformStatus {
        &self.api.get::<TransformSpec>(&key(transform)).unwrap().status
    }

    pub fn waiting(&self, transform: &str) -> &str {
        self.status(transform).waiting.as_deref().unwrap_or_default()
    }

    pub fn revision(&self, dataset: &str) -> i64 {
        self.api.get::<DataSetSpec>(&key(dataset)).unwrap().status.revision
    }

    /// A condition as `Reason: message`.
    pub fn condition(&self, kind: Kind, name: &str, type_: &str) -> String {
        let condition = self.api.objects[&id(kind, name)].object.conditions().get(type_).unwrap();
        format!("{}: {}", condition.reason, condition.message)
    }

    pub fn ready(&self, transform: &str) -> String {
        self.condition(Kind::Transform, transform, READY)
    }

    /// Delivers every event, and returns the engine's next request.
    pub fn next_task(&mut self) -> Option<Task> {
        self.api.events.values_mut().flat_map(std::mem::take).for_each(|event| self.engine.observe(event));
        loop {
            match self.engine.advance(self.now) {
                Progress::Idle => return None,
                Progress::Worked => {}
                Progress::Send(task) => return Some(*task),
            }
        }
    }

    pub fn settle(&mut self) {
        if self.down {
            return;
        }
        for _ in 0..10_000 {
            let Some(task) = self.next_task() else {
                let Some(chore) = self.engine.take_chore(self.now) else { return check_statuses(&self.api) };
                self.api.do_chore(&chore, self.now);
                continue;
            };
            let response = self.api.execute(&task, self.now);
            self.engine.respond(task, response, self.now);
        }
        panic!("the operator does not settle");
    }
}

/// What holds of every object once the operator is at rest.
pub fn check_statuses(api: &Api) {
    for (id, stored) in api.objects.iter().filter(|(_, stored)| !stored.object.meta().unreadable_status) {
        let conditions: &Conditions = stored.object.conditions();
        assert!(
            conditions.0.iter().all(|condition| condition.observed_generation == stored.object.meta().generation),
            "{id}: {conditions:?}"
        );
        let holding = [READY, RECONCILING, STALLED].iter().filter(|type_| conditions.is(type_, Truth::True)).count();
        let is_coming_up = conditions.is(READY, Truth::True)
            && conditions.get(AVAILABLE).is_some_and(|it| it.reason == Reason::WorkersNotReady.name());
        assert!(conditions.get(READY).is_some() && holding == 1 + usize::from(is_coming_up), "{id}: {conditions:?}");
        if let Some(status) =
            api.get::<TransformSpec>(&id.key).filter(|_| id.kind == Kind::Transform).map(|transform| &transform.status)
        {
            assert!(
                status.waiting.is_some() || !status.active.is_empty() || status.stream.is_some(),
                "{id} does not say why it waits"
            );
        }
    }
}
