//! `reset`: a sync forgets how far it has read.

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use serde::Deserialize;

use super::{
    local::{self, Files},
    output::printable,
    source_pod::SourcePod,
    target::Target,
};
use crate::{
    api::{Runtime, TransformSpec},
    resolve::{Catalog, Key, Plan, Resolver, Settings},
};

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    pod: SourcePod,
}

/// A line of the runner's.
#[derive(Deserialize)]
struct Step {
    done: String,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let done = match self.files.load(target)? {
            Some(catalog) => {
                let (key, settings) = (
                    local::find::<TransformSpec>(&catalog, target, &self.name)?,
                    self.pod.overrides.over(Settings::default()),
                );
                self.files
                    .run(&plan(&catalog, &settings, &key)?)?
                    .with_engine(async |engine| engine.reset().await)
                    .await?
            }
            None => self.in_cluster(target).await?,
        };
        for line in &done {
            say!("{}", printable(line));
        }
        match done.is_empty() {
            true => say!("{} has no slot and no cursors", self.name),
            false => say!(
                "the next run of {} reads everything again; an output that is appended to gets those rows twice",
                self.name
            ),
        }
        Ok(())
    }

    async fn in_cluster(&self, target: &Target) -> Result<Vec<String>> {
        let (cluster, name) = (target.connect().await?, &self.name);
        let transform = cluster.get::<TransformSpec>(name).await?;
        let (status, namespace) = (&transform.status, &cluster.namespace);
        ensure!(
            transform.spec.as_ref().is_ok_and(|spec| spec.suspend),
            "a run could save its cursors again meanwhile; first run: {}",
            cluster.command(&format!("suspend {name}"))
        );
        ensure!(
            status.observed_generation == transform.meta.generation
                && status.active.is_empty()
                && status.stream.as_ref().is_none_or(|stream| stream.ready_replicas == 0),
            "{name} is still running; try again once it has stopped"
        );
        let settings = self.pod.settings(&cluster).await?;
        let catalog = cluster.catalog(Some(namespace), &settings).await?;
        let plan = plan(&catalog, &settings, &Key::new(namespace, name))?;
        // One pod that ends, whatever the Transform's own are like.
        let mut spec = TransformSpec { mode: None, ..plan.spec.clone() };
        spec.cloudquery.iter_mut().for_each(|options| options.shards = None);
        let steps =
            self.pod.run_plan(&cluster, &Plan { spec: &spec, ..plan }, &settings, None, &["reset".into()]).await?;
        Ok(steps.into_iter().map(|Step { done }| done).collect())
    }
}

fn plan<'a>(catalog: &'a Catalog, settings: &'a Settings, key: &Key) -> Result<Plan<'a>> {
    let transform = catalog.get::<TransformSpec>(key).ok_or_else(|| anyhow!("Transform {key} is not found"))?;
    let plan = Resolver::new(catalog, settings).plan(key, transform).map_err(|fault| anyhow!(fault.message))?;
    ensure!(plan.spec.runtime == Runtime::Cloudquery, "{} is no sync, so it has no slot and no cursors", key.name);
    Ok(plan)
}
