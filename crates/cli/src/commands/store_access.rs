//! Where a command that looks at one Store does so: on this machine with `--from`, and otherwise in a pod.

use anyhow::Result;
use clap::Args;
use datakit_api::{Role, TransformSpec, run_spec::DataSetBinding};
use datakit_engine::Engine;
use datakit_planner::resolve::{Catalog, Key, Meta, Settings, Spec};
use serde::de::DeserializeOwned;

use super::{
    local::{self, Files},
    source_pod::SourcePod,
    target::Target,
};
use crate::client::cluster::Cluster;

#[derive(Args)]
pub struct StoreAccess {
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    pod: SourcePod,
}

/// An object that the user has named, among the manifests of the files or of the cluster.
pub struct Found {
    pub key: Key,
    pub catalog: Catalog,
    pub settings: Settings,
    cluster: Option<Cluster>,
}

/// What to ask a Store.
pub struct Question<'a> {
    pub store: &'a str,
    pub roles: &'a [Role],
    pub input: DataSetBinding,
    /// The runner's arguments.
    pub command: Vec<String>,
}

impl StoreAccess {
    pub async fn find<S: Spec + Clone>(&self, target: &Target, name: &str) -> Result<Found> {
        if let Some(catalog) = self.files.load(target)? {
            let key = local::find::<S>(&catalog, target, name)?;
            return Ok(Found { key, catalog, settings: self.pod.overrides.over(Settings::default()), cluster: None });
        }
        let cluster = target.connect().await?;
        cluster.get::<S>(name).await?;
        let settings = self.pod.settings(&cluster).await?;
        let catalog = cluster.catalog(Some(&cluster.namespace), &settings).await?;
        Ok(Found { key: Key::new(&cluster.namespace, name), catalog, settings, cluster: Some(cluster) })
    }

    /// `here` does what the question's command does in a pod.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        Found { key, catalog, settings, cluster }: &Found,
        Question { store, roles, input, command }: Question<'_>,
        here: impl AsyncFnOnce(Engine) -> Result<Vec<T>>,
    ) -> Result<Vec<T>> {
        let meta = Meta::default();
        let spec = if cluster.is_some() { self.pod.transform() } else { TransformSpec::default() };
        let plan = local::store_plan(catalog, settings, &key.sibling(store), roles, &meta, &spec)?;
        match cluster {
            Some(cluster) => self.pod.run_plan(cluster, &plan, settings, Some(&input), &command).await,
            None => self.files.run(&plan)?.reading(input).with_engine(here).await,
        }
    }
}
