//! The Job that looks at one Store until something differs from what its status says.

use std::collections::BTreeMap;

use datakit_api::{
    DataSetSpec, Kind, TransformSpec, WatchSpec, WatchedData, WatchedSlots, digest, error_digest, limits,
    names::annotation,
    run_spec::{DataSetBinding, RunSpec},
    status::WatcherStatus,
};
use k8s_openapi::api::batch::v1::{Job, JobSpec};

use super::{Blueprint, defaults::DO_NOT_DISRUPT, run_spec};
use crate::resolve::{Key, Meta, Plan, ResolvedStore, Settings, StoreUse, watcher_key};

/// All that decides the Job of a Store's watcher.
pub struct Watcher<'a> {
    /// The Store.
    pub store: &'a ResolvedStore<'a>,
    /// Its metadata.
    pub meta: &'a Meta,
    /// The operator's settings.
    pub settings: &'a Settings,
    /// Those to watch.
    pub datasets: &'a [(&'a Key, &'a DataSetSpec)],
    /// Set if it also looks after replication slots.
    pub slots: Option<&'a WatchedSlots>,
}

impl Watcher<'_> {
    /// Its name follows from all that it is told, so a Job of that name is known to have been told just that.
    pub fn job(&self, status: &WatcherStatus) -> Result<Job, String> {
        let options = self.store.spec.watcher.as_deref().cloned().unwrap_or_default();
        let spec = TransformSpec {
            service_account_name: options.service_account_name,
            pod: options.pod,
            ..Default::default()
        };
        let (key, store) = (watcher_key(&self.store.key), self.store.clone());
        let stores = vec![StoreUse { alias: store.key.name.to_string(), store, cell: None }];
        let (image, inputs, outputs, plugins, findings) = Default::default();
        let plan = Plan { key, meta: self.meta, spec: &spec, image, stores, inputs, outputs, plugins, findings };
        let instructions = serde_json::to_string(&self.run_spec(&plan, status)).unwrap_or_default();
        if self.datasets.len() > limits::WATCHES || instructions.len() > limits::PLAN_BYTES {
            let (most, kibibytes) = (limits::WATCHES, limits::PLAN_BYTES / 1024);
            return Err(format!(
                "a Store may have {most} watched DataSets, of {kibibytes} KiB in all; add a second Store"
            ));
        }
        let blueprint = Blueprint { plan: &plan, settings: self.settings, entrypoints: &BTreeMap::new() };
        let identity = digest(&(blueprint.pod_digest(), &instructions, status.job_count, &self.meta.uid));
        let name = format!("{}-{}", plan.key.name.replace('.', "-"), &identity[..10]);

        let mut template = blueprint.bare_template(&name);
        let annotations = template.metadata.get_or_insert_default().annotations.get_or_insert_default();
        // It never ends, and loses nothing when it is moved.
        annotations.retain(|key, value| !DO_NOT_DISRUPT.contains(&(key, value)));
        annotations.insert(annotation::RUN_SPEC.into(), instructions);
        template
            .spec
            .iter_mut()
            .flat_map(|pod| &mut pod.containers)
            .for_each(|it| it.args = Some(vec!["watch".into()]));
        let mut metadata = blueprint.metadata(&name);
        for owner in metadata.owner_references.iter_mut().flatten() {
            (owner.kind, owner.name) = (Kind::Store.name().into(), self.store.key.name.to_string());
        }
        Ok(Job {
            metadata,
            spec: Some(JobSpec { backoff_limit: Some(0), template, ..JobSpec::default() }),
            status: None,
        })
    }

    fn run_spec(&self, plan: &Plan, status: &WatcherStatus) -> RunSpec {
        let (inputs, datasets) = (self.datasets.iter())
            .map(|(key, spec)| {
                let (table, prefix, topic) = (spec.table.clone(), spec.prefix.clone(), spec.topic.clone());
                let (last, watch) = (status.datasets.get(key.name.as_str()), spec.watch.as_deref().cloned());
                let (token, error) = last.map(|it| (it.token.clone(), it.error.as_deref())).unwrap_or_default();
                (
                    DataSetBinding { dataset: key.name.to_string(), table, prefix, topic, ..DataSetBinding::default() },
                    WatchedData { watch: watch.unwrap_or_default(), token, error: error.map(error_digest) },
                )
            })
            .unzip();
        RunSpec { inputs, watch: Some(WatchSpec { datasets, slots: self.slots.cloned() }), ..run_spec(plan) }
    }
}
