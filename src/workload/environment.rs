//! Environment variables. Credentials appear only as references, which the kubelet resolves.

use k8s_openapi::api::core::v1::{
    ConfigMapKeySelector, EnvVar, EnvVarSource, FileKeySelector, ObjectFieldSelector, SecretKeySelector,
};
use serde_json::json;

use super::{
    pod::PodBuilder,
    users_image::{DBT_DIRECTORY, SHARED_VOLUME},
};
use crate::api::{
    self, KeyRef, Runtime,
    names::env,
    run_spec::{Data, ENV_FILE, RunSpec, SHARED_DIRECTORY},
    status::Stamp,
    template::Piece,
};

/// What a pod is for.
#[derive(Clone, Copy)]
pub enum Identity<'a> {
    Run(&'a Stamp),
    Stream { id: &'a str, shard: u32 },
    None,
}

/// Keeps Kubernetes from expanding `$(NAME)` in text from a manifest.
pub fn escape(text: &str) -> String {
    text.replace('$', "$$")
}

pub fn literal(name: &str, text: &str) -> EnvVar {
    EnvVar { name: name.into(), value: Some(escape(text)), value_from: None }
}

fn sourced(name: &str, source: EnvVarSource) -> EnvVar {
    EnvVar { name: name.into(), value: None, value_from: Some(source) }
}

fn from_secret(name: &str, KeyRef { name: secret, key, optional }: KeyRef) -> EnvVar {
    sourced(
        name,
        EnvVarSource {
            secret_key_ref: Some(SecretKeySelector { name: secret, key, optional }),
            ..EnvVarSource::default()
        },
    )
}

/// A variable that the init container has written to the shared volume.
pub fn from_shared_file(name: &str) -> EnvVar {
    let file =
        FileKeySelector { volume_name: SHARED_VOLUME.into(), path: ENV_FILE.into(), key: name.into(), optional: None };
    sourced(name, EnvVarSource { file_key_ref: Some(file), ..EnvVarSource::default() })
}

/// The user's own variable, in whose value `$(NAME)` expands as in any pod.
pub fn users(variable: &api::EnvVar) -> EnvVar {
    let source = variable.value_from.clone().unwrap_or_default();
    if let Some(secret) = source.secret_ref.or(source.secret_key_ref) {
        return from_secret(&variable.name, secret);
    }
    if let Some(KeyRef { name, key, optional }) = source.config_map_key_ref {
        let source = EnvVarSource {
            config_map_key_ref: Some(ConfigMapKeySelector { name, key, optional }),
            ..EnvVarSource::default()
        };
        return sourced(&variable.name, source);
    }
    EnvVar { name: variable.name.clone(), value: variable.value.clone(), value_from: None }
}

/// Has the kubelet join `pieces`. It does not expand the values that it puts in.
fn composed(name: &str, pieces: &[Piece], variable: impl Fn(&str) -> String) -> EnvVar {
    let parts = pieces.iter().map(|piece| match piece {
        Piece::Text(text) => escape(text),
        Piece::Variable(name) | Piece::Encoded(name) => format!("$({})", variable(name)),
    });
    EnvVar { name: name.into(), value: Some(parts.collect()), value_from: None }
}

/// The value of `DK_INPUTS` or `DK_OUTPUTS`.
pub fn describe(spec: &RunSpec, side: &[Data]) -> String {
    let entry = |data: &Data| {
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
        variables.extend(self.users_variables());
        variables.extend(self.credentials());
        last_wins(variables)
    }

    /// A plugin gets its own Store's variables, and none that only another Store uses.
    pub(super) fn plugin_environment(&self, store: usize, defaults: Vec<EnvVar>) -> Vec<EnvVar> {
        let access = &self.run_spec.stores[store];
        let is_a_credential =
            |name: &String| self.run_spec.stores.iter().any(|other| other.variables.contains_key(name));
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
            Identity::Run(Stamp { run, last_rows, .. }) => {
                variables.push(literal(env::RUN_ID, &run.id));
                variables.push(literal(env::SCHEDULED_TIME, &run.slot.unwrap_or(run.started_at).to_string()));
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
