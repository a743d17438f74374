//! Environment variables. Credentials appear only as references, which the kubelet resolves.

use datakit_api::{
    KeyRef, Runtime,
    names::env,
    run_spec::{DataSetBinding, RunSpec, SHARED_DIRECTORY},
    status::JobRecord,
    template::Piece,
};
use k8s_openapi::api::core::v1::{EnvVar, EnvVarSource, ObjectFieldSelector};
use serde_json::json;

use super::{
    pod::{Identity, PodBuilder},
    variables::{DBT_DIRECTORY, composed, from_secret, from_shared_file, literal, sourced, users},
};

/// The value of `DK_INPUTS` or `DK_OUTPUTS`.
pub fn describe(spec: &RunSpec, side: &[DataSetBinding]) -> String {
    let entry = |data: &DataSetBinding| {
        let mut entry = json!({"dataset": data.dataset, "store": spec.stores[data.store].name});
        for (key, value) in
            [("table", &data.table), ("prefix", &data.prefix), ("topic", &data.topic), ("format", &data.format)]
        {
            if let Some(value) = value {
                entry[key] = json!(value);
            }
        }
        entry
    };
    json!(side.iter().map(entry).collect::<Vec<_>>()).to_string()
}

impl PodBuilder<'_> {
    /// For a container that runs the runner and needs every Store's credentials.
    pub(super) fn runner_environment(&self) -> Vec<EnvVar> {
        let mut variables = self.default_variables();
        variables.extend(self.identity_variables());
        let uid = self.blueprint.plan.replicated_store().map(|store| store.uid).filter(|uid| !uid.is_empty());
        variables.extend(uid.map(|uid| literal(env::STORE_UID, uid)));
        variables.extend(self.users_variables());
        variables.extend(self.credentials());
        last_wins(variables)
    }

    /// A plugin gets its own Store's variables, and none that only another Store uses.
    pub(super) fn plugin_environment(&self, store: usize, defaults: Vec<EnvVar>) -> Vec<EnvVar> {
        let access = &self.run_spec.stores[store];
        let hash_key = self.run_spec.sync.as_ref().and_then(|sync| sync.options.hash_key_variable());
        let is_a_credential = |name: &String| {
            hash_key == Some(name) || self.run_spec.stores.iter().any(|other| other.variables.contains_key(name))
        };
        let mut variables = [self.default_variables(), defaults].concat();
        variables.extend(self.users_variables().filter(|variable| !is_a_credential(&variable.name)));
        variables.extend(access.variables.keys().map(|variable| self.store_variable(store, variable, variable)));
        for (name, pieces) in access.plugin_environment() {
            variables.push(match pieces.as_slice() {
                [Piece::Variable(variable)] => self.store_variable(store, variable, name),
                _ => composed(name, &pieces, str::to_string),
            });
        }
        last_wins(variables)
    }

    /// For the user's own image.
    pub(super) fn image_environment(&self) -> Vec<EnvVar> {
        let (spec, has_file_key_ref) = (self.run_spec, self.blueprint.settings.file_key_ref);
        let mut variables = self.default_variables();
        variables.extend(self.identity_variables());
        variables.extend([
            literal(env::INPUTS, &describe(spec, &spec.inputs)),
            literal(env::OUTPUTS, &describe(spec, &spec.outputs)),
        ]);
        if spec.runtime == Runtime::Dbt {
            variables.extend([literal("DBT_PROFILES_DIR", SHARED_DIRECTORY), literal("DBT_PROFILE", "datakit")]);
            // The project's own directory may belong to root.
            variables.push(literal("DBT_TARGET_PATH", &format!("{DBT_DIRECTORY}/target")));
            variables.push(literal("DBT_LOG_PATH", &format!("{DBT_DIRECTORY}/logs")));
        }
        if !has_file_key_ref {
            variables.extend(self.credentials());
        }
        for store in &spec.stores {
            let name = env::store_dsn(&store.name);
            variables.push(literal(&env::store_type(&store.name), &store.connector));
            variables.push(if has_file_key_ref {
                from_shared_file(&name)
            } else {
                composed(&name, &store.dsn(), |variable| store.variables.get(variable).cloned().unwrap_or_default())
            });
        }
        variables.extend(self.users_variables());
        last_wins(variables)
    }

    fn default_variables(&self) -> Vec<EnvVar> {
        self.blueprint.default_variables(self.options.ca_bundle.as_ref())
    }

    fn users_variables(&self) -> impl Iterator<Item = EnvVar> {
        self.blueprint.plan.spec.env.iter().map(users)
    }

    fn credentials(&self) -> impl Iterator<Item = EnvVar> {
        let stores = self.run_spec.stores.iter().enumerate();
        stores.flat_map(move |(index, store)| {
            store.variables.iter().map(move |(variable, name)| self.store_variable(index, variable, name))
        })
    }

    /// A Store's `${variable}`, under `name`: the Transform's own if it has one, else a key of the Store's Secret.
    fn store_variable(&self, store: usize, variable: &str, name: &str) -> EnvVar {
        let plan = self.blueprint.plan;
        match plan.spec.env.iter().find(|own| own.name == variable) {
            Some(own) => EnvVar { name: name.into(), ..users(own) },
            None => {
                from_secret(name, KeyRef { name: plan.stores[store].secret(), key: variable.into(), optional: None })
            }
        }
    }

    fn identity_variables(&self) -> Vec<EnvVar> {
        let is_sync = self.run_spec.sync.is_some();
        let mut variables = Vec::new();
        match self.identity {
            Identity::Run(JobRecord { run, last_rows, copied_until, .. }) => {
                variables.push(literal(env::RUN_ID, &run.id));
                variables.push(literal(env::SCHEDULED_TIME, &run.slot.unwrap_or(run.started_at).to_string()));
                variables.extend(copied_until.map(|time| literal(env::COPIED_UNTIL, &time.to_string())));
                if is_sync {
                    // The Job's number keeps apart two attempts that start in the same second.
                    let time = run.started_at + jiff::SignedDuration::from_micros(run.number % 1_000_000);
                    variables.push(literal(env::SYNC_TIME, &time.to_string()));
                }
                variables
                    .extend((!last_rows.is_empty()).then(|| literal(env::LAST_ROWS, &json!(last_rows).to_string())));
                if self.blueprint.plan.spec.shards() > 1 {
                    let field_path = "metadata.annotations['batch.kubernetes.io/job-completion-index']".into();
                    let field_ref = Some(ObjectFieldSelector { field_path, api_version: None });
                    variables.push(sourced(env::SHARD_INDEX, EnvVarSource { field_ref, ..EnvVarSource::default() }));
                }
            }
            Identity::Stream { id, shard } => {
                variables.push(literal(env::RUN_ID, id));
                variables.extend(is_sync.then(|| literal(env::SHARD_INDEX, &shard.to_string())));
            }
            Identity::None => {}
        }
        variables
    }
}

/// Kubernetes warns of a name that is given twice.
fn last_wins(variables: Vec<EnvVar>) -> Vec<EnvVar> {
    let mut seen = std::collections::HashSet::new();
    let mut kept: Vec<_> = variables.into_iter().rev().filter(|variable| seen.insert(variable.name.clone())).collect();
    kept.reverse();
    kept
}
