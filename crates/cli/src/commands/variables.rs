//! A Store with the values of its `${VAR}`s, for commands that use it from this machine.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow};
use datakit_api::{
    connection::{fill, in_place},
    run_spec::StoreAccess,
    template::Piece,
};
use datakit_planner::{
    resolve::{ResolvedStore, StoreUse},
    workload::store_access,
};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use serde_json::Value;

use crate::client::cluster::{Cluster, explain};

pub struct OpenStore {
    pub access: StoreAccess,
    secret: String,
    values: BTreeMap<String, String>,
}

impl OpenStore {
    /// Takes the variables from the environment.
    pub fn new(store: ResolvedStore) -> OpenStore {
        let used = StoreUse { alias: store.key.name.to_string(), store, cell: None };
        let access = store_access(0, &used);
        let values =
            access.variables.keys().filter_map(|name| Some((name.clone(), std::env::var(name).ok()?))).collect();
        OpenStore { secret: used.secret(), access, values }
    }

    /// Takes the variables from the Store's Secret instead.
    ///
    /// The environment is never used for a Store in a cluster: whoever can edit one could otherwise have any variable of
    /// this shell sent to a host of their choosing.
    pub async fn read_secret(&mut self, cluster: &Cluster) -> Result<()> {
        self.values.clear();
        if self.access.variables.is_empty() {
            return Ok(());
        }
        let secret = Api::<Secret>::namespaced(cluster.client.clone(), &cluster.namespace).get(&self.secret).await;
        let data = secret.map_err(explain).with_context(|| format!("store {:?}", self.access.name))?.data;
        let texts = data.into_iter().flatten().filter_map(|(key, bytes)| Some((key, String::from_utf8(bytes.0).ok()?)));
        self.values.extend(texts);
        Ok(())
    }

    pub fn fill(&self, pieces: &[Piece]) -> Result<String> {
        fill(pieces, |name| self.values.get(name).cloned()).map_err(|name| {
            let fix = format!(
                "export it for a Store in a file, or add it to the Secret {:?} for one in a cluster",
                self.secret
            );
            anyhow!("store {:?}: ${{{name}}} has no value; {fix}", self.access.name)
        })
    }

    pub fn fill_value(&self, value: &Value) -> Result<Value> {
        Ok(match value {
            Value::String(text) => self.fill(&in_place(text))?.into(),
            Value::Array(items) => items.iter().map(|item| self.fill_value(item)).collect::<Result<_>>()?,
            Value::Object(fields) => Value::Object(
                fields.iter().map(|(key, item)| Ok((key.clone(), self.fill_value(item)?))).collect::<Result<_>>()?,
            ),
            other => other.clone(),
        })
    }

    /// What its built-in connector is given.
    pub fn built_in_settings(&self) -> Result<datakit_connector::Settings> {
        // This names a variable that has no value in the words that fit here.
        self.dsn()?;
        let variables = &self.access.variables;
        let value = |held_in: &str| self.values.get(variables.iter().find(|(_, it)| *it == held_in)?.0).cloned();
        datakit_engine::built_in_settings(&datakit_engine::Store::new(&self.access, value))
    }

    /// The connection string as a client of the database takes it.
    pub fn dsn(&self) -> Result<String> {
        self.fill(&self.access.client_dsn())
    }
}
