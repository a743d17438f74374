//! Prometheus metrics. Label values come from short fixed lists, or are namespaces, of which there is a limit.
//! Only an object that is in trouble is named.

use std::{cell::RefCell, collections::BTreeSet};

use datakit_api::{
    Kind,
    status::{
        AVAILABLE, CHECKS_PASSED, COMPLIANT, Cause, FRESH, Phase, READY, Reason, TransformStatus, Truth, WATCHED,
    },
};
use datakit_planner::{
    reconcile::Request,
    resolve::{AnyObject, Catalog, Id, Name},
    trigger::notice::Notice,
};
use jiff::Timestamp;
use prometheus_client::{
    encoding::text,
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

use super::engine::{Engine, Response};
use crate::{lineage::Counts, problems};

/// Further namespaces share the label `_other`.
const NAMESPACES: usize = 500;
const DURATION_BUCKETS: [f64; 11] = [1.0, 5.0, 15.0, 30.0, 60.0, 120.0, 300.0, 900.0, 1800.0, 3600.0, 14400.0];
const LATENESS_BUCKETS: [f64; 9] = [0.0, 1.0, 2.0, 5.0, 15.0, 60.0, 300.0, 900.0, 3600.0];

type Labels = Vec<(&'static str, String)>;

pub struct Metrics {
    namespaces: RefCell<BTreeSet<Name>>,
    runs: Family<Labels, Counter>,
    durations: Family<Labels, Histogram>,
    lateness: Histogram,
    skipped: Family<Labels, Counter>,
    rows: Family<Labels, Counter>,
    requests: Family<Labels, Counter>,
}

fn labels<const N: usize>(pairs: [(&'static str, &str); N]) -> Labels {
    pairs.into_iter().map(|(name, value)| (name, value.into())).collect()
}

impl Metrics {
    pub fn new() -> Metrics {
        Metrics {
            namespaces: RefCell::default(),
            runs: Family::default(),
            durations: Family::new_with_constructor(|| Histogram::new(DURATION_BUCKETS)),
            lateness: Histogram::new(LATENESS_BUCKETS),
            skipped: Family::default(),
            rows: Family::default(),
            requests: Family::default(),
        }
    }

    pub fn count_request(&self, request: &Request, response: &Response) {
        let outcome = match response {
            Response::Done(_) | Response::Refreshed(..) => "ok",
            Response::Conflict(_) => "conflict",
            Response::Refused(_) => "refused",
            Response::Failed => "failed",
        };
        self.requests.get_or_create(&labels([("request", request.name()), ("outcome", outcome)])).inc();
    }

    pub fn count_notice(&self, id: &Id, object: &AnyObject, notice: &Notice) {
        let AnyObject::Transform(transform) = object else { return };
        let (namespace, runtime) =
            (self.namespace(id), transform.spec.as_ref().map_or("unknown", |spec| spec.runtime.name()));
        match notice {
            Notice::Started(run) if run.cause == Cause::Schedule && run.id == run.job => {
                self.lateness.observe(run.slot.map_or(0.0, |slot| run.started_at.duration_since(slot).as_secs_f64()));
            }
            Notice::Ended(run) if !run.has_reason(Reason::Restarted) => {
                let result = format!("{:?}", run.phase).to_lowercase();
                self.runs
                    .get_or_create(&labels([
                        ("namespace", namespace),
                        ("runtime", runtime),
                        ("cause", run.cause.name()),
                        ("result", &result),
                    ]))
                    .inc();
                let seconds = run.finished_at.map_or(0.0, |end| end.duration_since(run.started_at).as_secs_f64());
                self.durations.get_or_create(&labels([("runtime", runtime)])).observe(seconds);
                self.rows
                    .get_or_create(&labels([("namespace", namespace)]))
                    .inc_by(run.rows.unwrap_or(0).unsigned_abs());
            }
            Notice::SlotSkipped(_) => _ = self.skipped.get_or_create(&labels([("namespace", namespace)])).inc(),
            _ => {}
        }
    }

    /// `engine` is absent on a standby, which reports on no object.
    pub fn render(&self, engine: Option<&Engine>, lineage: &Counts) -> String {
        let mut registry = Registry::with_prefix("datakit");
        registry.register("runs", "Attempts that have ended", self.runs.clone());
        registry.register(
            "run_duration_seconds",
            "From the making of a Job to the end of its main container",
            self.durations.clone(),
        );
        registry.register(
            "schedule_lateness_seconds",
            "From a cron slot to the making of its Job",
            self.lateness.clone(),
        );
        registry.register("slots_skipped", "Cron slots that missed their startingDeadline", self.skipped.clone());
        registry.register("rows", "Rows written by successful syncs", self.rows.clone());
        registry.register(
            "api_requests",
            "Requests to the API server, apart from watches, Events and the lease",
            self.requests.clone(),
        );
        let events = Family::<Labels, Counter>::default();
        for (outcome, count) in [("sent", lineage.sent), ("retried", lineage.retried), ("dropped", lineage.dropped)] {
            events.get_or_create(&labels([("outcome", outcome)])).inc_by(count);
        }
        registry.register("lineage_events", "OpenLineage events", events);
        let mut gauge = |name, help, value: usize| {
            let gauge: Gauge = Gauge::default();
            gauge.set(value as i64);
            registry.register(name, help, gauge);
        };
        gauge("lineage_queue_depth", "OpenLineage events that wait to be sent", lineage.queued);
        gauge("leader", "Whether this replica leads", usize::from(engine.is_some()));
        gauge("queue_depth", "Objects that wait to be reconciled", engine.map_or(0, Engine::queue_depth));
        if let Some(engine) = engine {
            self.register_objects(&mut registry, engine);
            register_problems(&mut registry, engine.catalog());
        }
        let mut open_metrics = String::new();
        _ = text::encode(&mut open_metrics, &registry);
        classic_format(&open_metrics)
    }

    fn register_objects(&self, registry: &mut Registry, engine: &Engine) {
        let reconciles = Family::<Labels, Counter>::default();
        for kind in Kind::ALL {
            reconciles.get_or_create(&labels([("kind", kind.name())])).inc_by(engine.reconciles(kind));
        }
        let [objects, noncompliant, checks, freshness, oldest, transforms, watches, lag] =
            std::array::from_fn(|_| Family::<Labels, Gauge>::default());
        let now = Timestamp::now();
        for (id, object) in engine.catalog().iter() {
            let (namespace, conditions) = (("namespace", self.namespace(id)), object.conditions());
            let truth = |type_| conditions.get(type_).map(|condition| format!("{:?}", condition.status).to_lowercase());
            objects
                .get_or_create(&labels([
                    ("kind", id.kind.name()),
                    namespace,
                    ("ready", truth(READY).as_deref().unwrap_or("unknown")),
                ]))
                .inc();
            if conditions.is(COMPLIANT, Truth::False) {
                noncompliant.get_or_create(&labels([("kind", id.kind.name()), namespace])).inc();
            }
            if let Some(passed) = truth(CHECKS_PASSED) {
                checks.get_or_create(&labels([namespace, ("passed", &passed)])).inc();
            }
            if let Some(watched) = truth(WATCHED) {
                watches.get_or_create(&labels([namespace, ("watched", &watched)])).inc();
            }
            match (object, truth(FRESH)) {
                (AnyObject::Store(store), _) => {
                    for bytes in store.status.watcher.iter().flat_map(|watcher| watcher.slots.values()) {
                        let most = lag.get_or_create(&labels([namespace]));
                        most.set(most.get().max(*bytes));
                    }
                }
                (AnyObject::DataSet(dataset), Some(fresh)) => {
                    freshness.get_or_create(&labels([namespace, ("fresh", &fresh)])).inc();
                    let since =
                        dataset.status.last_updated.max(dataset.status.last_synced).unwrap_or(dataset.meta.created);
                    let oldest = oldest.get_or_create(&labels([namespace]));
                    oldest.set(oldest.get().max(now.duration_since(since).as_secs()));
                }
                (AnyObject::Transform(transform), _) => {
                    _ = transforms.get_or_create(&labels([namespace, ("state", state(&transform.status))])).inc()
                }
                _ => {}
            }
        }
        registry.register("reconciles", "Times that an object was reconciled", reconciles);
        registry.register("objects", "Objects, by their condition Ready", objects);
        registry.register("noncompliant_objects", "Objects whose condition Compliant is False", noncompliant);
        registry.register("dataset_checks", "DataSets that have checks, by their condition ChecksPassed", checks);
        registry.register("dataset_freshness", "DataSets that set freshness, by their condition Fresh", freshness);
        registry.register(
            "dataset_oldest_age_seconds",
            "The age of the oldest data among DataSets that set freshness",
            oldest,
        );
        registry.register("dataset_watches", "DataSets that set watch, by their condition Watched", watches);
        registry.register(
            "replication_lag_bytes",
            "The log that the slot which is furthest behind has yet to confirm",
            lag,
        );
        registry.register("transforms", "Transforms, by what they are doing", transforms);
    }

    fn namespace<'a>(&self, id: &'a Id) -> &'a str {
        let (mut known, namespace) = (self.namespaces.borrow_mut(), &id.key.namespace);
        if known.contains(namespace) || (known.len() < NAMESPACES && known.insert(namespace.clone())) {
            namespace
        } else {
            "_other"
        }
    }
}

fn register_problems(registry: &mut Registry, catalog: &Catalog) {
    let [found, lag] = std::array::from_fn(|_| Family::<Labels, Gauge>::default());
    let naming = |id: &Id, more: (&'static str, &str)| {
        let owner = catalog.any(id).map_or("", problems::owner);
        labels([
            ("namespace", &id.key.namespace),
            ("kind", id.kind.name()),
            ("name", &id.key.name),
            ("owner", owner),
            more,
        ])
    };
    for (id, object) in catalog.iter() {
        for problem in problems::problems(object) {
            found.get_or_create(&naming(id, ("problem", problem))).set(1);
        }
        if id.kind == Kind::Store {
            for (reader, slot, bytes) in problems::lagging_slots(catalog, id) {
                lag.get_or_create(&naming(&reader, ("slot", slot))).set(bytes);
            }
        }
    }
    registry.register("object_problem", "1 for each thing that is wrong with an object", found);
    registry.register("replication_slot_lag_bytes", "The lag of each slot that is 256 MiB behind or more", lag);
}

fn state(status: &TransformStatus) -> &'static str {
    match (&status.stream, status.last_run.as_deref()) {
        (Some(stream), _) if stream.replicas == 0 => "idle",
        (Some(_), _) if status.conditions.is(AVAILABLE, Truth::True) => "streaming",
        (Some(_), _) => "unavailable",
        _ if problems::is_stuck(status) => "stuck",
        _ if !status.active.is_empty() => "running",
        _ if status.queued_since.is_some() => "queued",
        (_, Some(last)) if last.phase == Phase::Failed => "failed",
        _ => "idle",
    }
}

/// The library writes OpenMetrics, where a counter is declared without `_total`. Every scraper reads the classic format.
fn classic_format(open_metrics: &str) -> String {
    let counters: BTreeSet<_> =
        open_metrics.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter")).collect();
    let line = |line: &str| match line.strip_prefix("# ").and_then(|comment| comment.split(' ').nth(1)) {
        Some(name) if counters.contains(name) => line.replacen(name, &format!("{name}_total"), 1) + "\n",
        _ => format!("{line}\n"),
    };
    open_metrics.lines().filter(|line| *line != "# EOF").map(line).collect()
}
