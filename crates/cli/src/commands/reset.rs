//! `reset`: a sync forgets how far it has read.

use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::TransformSpec;
use datakit_planner::resolve::Settings;

use super::{
    local::{self, Files},
    output::printable,
    source_pod::SourcePod,
    sync_pod::{self, SyncPod},
    target::Target,
};

const LACKS: &str = "no slot and no cursors";

#[derive(Args)]
pub struct Arguments {
    /// The Transform.
    name: String,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    pod: SourcePod,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let done = match self.files.load(target)? {
            Some(catalog) => {
                let key = local::find::<TransformSpec>(&catalog, target, &self.name)?;
                let settings = self.pod.overrides.over(Settings::default());
                let run = self.files.run(&sync_pod::plan(&catalog, &settings, &key, LACKS)?)?;
                run.with_engine(async |engine| engine.reset().await).await?
            }
            None => self.in_cluster(target).await?,
        };
        for line in &done {
            say!("{}", printable(line));
        }
        match done.is_empty() {
            true => say!("{} has no slot and no cursors", self.name),
            false => say!("the next run of {} reads everything again", self.name),
        }
        Ok(())
    }

    async fn in_cluster(&self, target: &Target) -> Result<Vec<String>> {
        let (cluster, name) = (target.connect().await?, &self.name);
        let transform = cluster.get::<TransformSpec>(name).await?;
        let status = &transform.status;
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
        SyncPod { cluster: &cluster, name, pod: &self.pod }.steps(&["reset".into()], LACKS).await
    }
}
