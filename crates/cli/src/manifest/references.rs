//! What the resolver makes of a bundle, placed at the fields that cause it.

use std::collections::BTreeSet;

use datakit_api::{
    ConcurrencyPolicy, ConnectorSpec, DataSetGroupSpec, DataSetSpec, Kind, Role, StoreSpec, TransformSpec, WriteMode,
    status::{Fault, Reason},
};
use datakit_planner::{
    resolve::{
        AnyObject, Id, Key, Object, Plan, Resolver, Settings, Spec,
        governance::{Finding, Rule},
        unread_keys,
        watch::check_watch,
    },
    workload,
};

use super::{Bundle, Diagnostic, Manifest, Severity, document::REPORTED, no_effect, suggestion};

/// Names compared for "did you mean", in all. It keeps thousands of missing references from taking quadratic time.
const COMPARISONS: usize = 100_000;

pub fn check(bundle: &Bundle, settings: &Settings) -> Vec<Diagnostic> {
    let (plans, written) = (workload::plan_all(&bundle.catalog, settings), written(bundle, settings));
    let mut checker = Checker { bundle, settings, written, comparisons: COMPARISONS, found: Vec::new() };
    for manifest in bundle.manifests.values() {
        let Some(object) = bundle.catalog.any(&manifest.id).filter(|_| manifest.is_valid) else { continue };
        checker.found.extend(no_effect::of_object(manifest, object));
        match object {
            AnyObject::Store(_) => checker.store(manifest),
            AnyObject::DataSet(dataset) => dataset.spec.iter().for_each(|spec| checker.dataset(manifest, spec)),
            AnyObject::DataSetGroup(group) => group.spec.iter().for_each(|spec| checker.group(manifest, spec)),
            AnyObject::Transform(transform) => match &plans[&manifest.id.key] {
                Ok(plan) => checker.planned(manifest, plan),
                Err(_) if checker.report_mistakes(manifest, transform) => {}
                Err(fault) => transform.spec.iter().for_each(|spec| checker.unplanned(manifest, spec, fault.clone())),
            },
            AnyObject::Connector(_) => {}
        }
    }
    checker.found
}

/// The outputs of every Transform, whether or not the rest of it resolves.
fn written(bundle: &Bundle, settings: &Settings) -> BTreeSet<Key> {
    let mut written = BTreeSet::new();
    for (key, transform) in bundle.catalog.all::<TransformSpec>() {
        let resolver = Resolver::new(&bundle.catalog, settings);
        let outputs = transform.spec.iter().flat_map(|spec| &spec.outputs);
        let found = outputs.flat_map(|output| resolver.select(key, "output", output, |_| false).unwrap_or_default());
        written.extend(found.map(|(dataset, _)| Key::clone(&dataset)));
    }
    written
}

/// Each of two runs that overlap takes the other's rows for stale.
fn overlap(manifest: &Manifest, plan: &Plan) -> Option<Diagnostic> {
    let asked = plan.spec.cloudquery.as_ref().and_then(|options| options.write_mode);
    let mut modes = plan.outputs.iter().map(|output| {
        let is_table = output.spec.prefix.is_none() && output.spec.topic.is_none();
        // A built-in connector replaces a table in one step, so runs cannot get in each other's way.
        let connector = plan.stores[output.store].store.connector;
        connector.image(Role::Destination).map(|_| WriteMode::in_force(asked, &connector.type_, is_table))
    });
    let deletes = !plan.plugins.is_empty() && modes.any(|mode| mode == Some(WriteMode::OverwriteDeleteStale));
    let message = "runs that overlap can delete each other's rows as stale; use Forbid, or set cloudquery.writeMode";
    (deletes && plan.spec.concurrency_policy == Some(ConcurrencyPolicy::Allow))
        .then(|| manifest.report(Severity::Strict, "spec.concurrencyPolicy", message.into()))
}

struct Checker<'a> {
    bundle: &'a Bundle,
    settings: &'a Settings,
    written: BTreeSet<Key>,
    comparisons: usize,
    found: Vec<Diagnostic>,
}

impl<'a> Checker<'a> {
    fn resolver(&self) -> Resolver<'a> {
        Resolver::new(&self.bundle.catalog, self.settings)
    }

    /// A message that starts with its field is placed there instead.
    fn fault(&mut self, manifest: &Manifest, field: &str, Fault { reason, message }: Fault, hint: &str) {
        if message.ends_with(REPORTED) {
            return;
        }
        let own_field =
            message.split_once(": ").filter(|(field, _)| field.starts_with("spec.") && !field.contains(' '));
        let (field, message) = own_field.unwrap_or((field, &message));
        let code = ["E060", "E061"].into_iter().find(|code| message.ends_with(&format!(" ({code})")));
        let message = code.and_then(|_| message.rsplit_once(" (")).map_or(message, |(message, _)| message);
        let severity = if reason.is_awaiting() { Severity::Warning } else { Severity::Error };
        self.found.push(manifest.report(severity, field, format!("{message}{hint}")).coded(code));
    }

    fn similar<S: Spec>(&mut self, missing: &Key) -> String {
        let all = self.bundle.catalog.all::<S>().take(self.comparisons).inspect(|_| self.comparisons -= 1);
        let names = all.filter(|(key, _)| key.namespace == missing.namespace).map(|(key, _)| key.name.as_str());
        suggestion(&missing.name, names)
    }

    fn store(&mut self, manifest: &Manifest) {
        let fault = match self.resolver().store(&manifest.id.key) {
            // Only a sync is sure to use the built-in connector. The user's own program may read any key.
            Ok(store) => {
                let keys = unread_keys::of_store(&store).into_iter();
                return self.found.extend(keys.map(|key| manifest.report(Severity::Warning, &key.field, key.message)));
            }
            Err(fault) => fault,
        };
        if fault.reason != Reason::ConnectorNotFound {
            return self.fault(manifest, "spec.connection", fault, "");
        }
        let connectors = self.bundle.catalog.all::<ConnectorSpec>().take(self.comparisons);
        let providers: BTreeSet<_> = connectors
            .inspect(|_| self.comparisons -= 1)
            .filter_map(|(_, connector)| Some(connector.spec.as_ref().ok()?.provider()))
            .collect();
        match manifest.value["spec"]["connector"].as_str().unwrap_or_default() {
            wanted if providers.contains(wanted) => self.fault(manifest, "spec.connectorVersion", fault, ""),
            wanted => self.fault(manifest, "spec.connector", fault, &suggestion(wanted, providers)),
        }
    }

    fn dataset(&mut self, manifest: &Manifest, spec: &DataSetSpec) {
        let key = manifest.id.key.sibling(&spec.store);
        if self.bundle.catalog.get::<StoreSpec>(&key).is_none()
            && let Err(fault) = self.resolver().store(&key)
        {
            let hint = self.similar::<StoreSpec>(&key);
            self.fault(manifest, "spec.store", fault.at("store", &spec.store), &hint);
        }
        if self.resolver().store(&key).is_ok()
            && let Err(fault) = self.resolver().dataset(&manifest.id.key)
        {
            self.fault(manifest, "spec", fault, "");
        }
        if let Some((watch, store)) = spec.watch.as_ref().zip(self.resolver().store(&key).ok())
            && let Err(fault) = check_watch(spec, watch, &store.connector.type_)
        {
            self.fault(manifest, "spec.watch", fault, "");
        }
    }

    fn group(&mut self, manifest: &Manifest, spec: &DataSetGroupSpec) {
        if let (_, Some(fault)) = self.resolver().group_members(&manifest.id.key, spec) {
            self.fault(manifest, "spec.datasets", fault, "");
        }
    }

    fn planned(&mut self, manifest: &Manifest, plan: &Plan) {
        self.found.extend(plan.findings.iter().filter_map(|finding| governance(self.bundle, &plan.key, finding)));
        self.found.extend(overlap(manifest, plan));
        self.found.extend(no_effect::of_plan(self.bundle, manifest, plan, &self.written));
    }

    /// Places each in its own object, where a fault has only the first. Returns whether there are any.
    fn report_mistakes(&mut self, manifest: &Manifest, transform: &'a Object<TransformSpec>) -> bool {
        let resolver = self.resolver();
        let Ok(plan) = resolver.draft(&manifest.id.key, transform) else { return false };
        let mistakes = resolver.mistakes(&plan);
        if mistakes.is_empty() {
            return false;
        }
        for mistake in mistakes {
            let place = self.bundle.manifests.get(&mistake.object).unwrap_or(manifest);
            self.found.push(place.report(Severity::Error, &mistake.field, mistake.message));
        }
        self.planned(manifest, &plan);
        true
    }

    fn unplanned(&mut self, manifest: &Manifest, spec: &TransformSpec, fault: Fault) {
        if fault.reason == Reason::Cycle {
            return self.fault(manifest, "spec.trigger", fault, "");
        }
        let key = &manifest.id.key;
        // A plan stops at its first fault, so each reference is tried by itself.
        let (mut place, mut all_found, mut has_cells) = ("spec".to_string(), true, false);
        for (side, references) in [("input", &spec.inputs), ("output", &spec.outputs)] {
            for (index, reference) in references.iter().enumerate() {
                let (field, name) =
                    (format!("spec.{side}s[{index}]"), reference.dataset.as_deref().unwrap_or_default());
                has_cells |= reference.cell.is_some();
                if let Err(fault) = self.resolver().select(key, side, reference, |_| false) {
                    all_found = false;
                    let hint = match &reference.group {
                        Some(group) => self.similar::<DataSetGroupSpec>(&key.sibling(group)),
                        None => self.similar::<DataSetSpec>(&key.sibling(name)),
                    };
                    self.fault(manifest, &field, fault, &hint);
                } else if fault.message.starts_with(&format!("{side} {name:?}")) {
                    place = field;
                }
            }
        }
        let belongs_to_a_store = matches!(fault.reason, Reason::ConnectorNotFound | Reason::ConnectionIncomplete)
            || (fault.reason == Reason::StoreNotFound && !has_cells && !fault.message.starts_with("spec."));
        if all_found && !belongs_to_a_store {
            self.fault(manifest, &place, fault, "");
        }
    }
}

/// `neighbour` is any object in the namespace of the finding's DataSet.
pub(super) fn governance(bundle: &Bundle, neighbour: &Key, finding: &Finding) -> Option<Diagnostic> {
    let (severity, code) = match finding.rule {
        Rule::PiiUnclassified => (Severity::Error, Some("E025")),
        Rule::UnknownDataSet => (Severity::Warning, None),
        Rule::UnknownField => (Severity::Error, None),
        Rule::PiiUnmarked | Rule::Downgraded => (Severity::Strict, None),
    };
    let manifest = bundle.manifests.get(&Id::new(Kind::DataSet, &neighbour.sibling(&finding.dataset)))?;
    Some(manifest.report(severity, &finding.field, finding.message.clone()).coded(code))
}
