//! `apply`: server-side, each kind after those that it refers to.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use datakit_api::{
    Kind,
    names::{self, annotation},
    status::{READY, STALLED, Truth},
};
use datakit_planner::resolve::Id;
use kube::{
    ResourceExt,
    api::{DeleteParams, DynamicObject, Patch, PatchParams},
};
use serde::Serialize;
use tokio::time::{Instant, timeout_at};

use super::{
    output::{Format, count, printable},
    prune::Packages,
    pull,
    target::Target,
    watch::Watch,
};
use crate::{
    client::{
        cluster::{self, Cluster, FIELD_MANAGER, explain},
        values,
    },
    manifest::{Bundle, Manifest},
};

/// How long an object may stay Stalled while the operator takes in the others that were applied with it.
const SETTLING: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Arguments {
    /// Files, directories and oci:// references; - is standard input.
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Wait until every object is Ready.
    #[arg(long, conflicts_with = "dry_run")]
    wait: bool,
    /// How long to wait.
    #[arg(long, default_value = "2m", value_parser = values::duration)]
    timeout: Duration,
    /// Have the API server check everything and store nothing.
    #[arg(long)]
    dry_run: bool,
    /// Take over fields that another tool has set to something else.
    #[arg(long)]
    force_conflicts: bool,
    /// Delete what was applied from these paths before and is no longer there, except Connectors.
    #[arg(long)]
    prune: bool,
    /// The name by which --prune knows these manifests. By default, each path has one of its own.
    #[arg(long, value_name = "NAME")]
    package: Option<String>,
    #[command(flatten)]
    registry: pull::Options,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
}

#[derive(Serialize)]
struct Applied {
    kind: Kind,
    namespace: String,
    name: String,
    result: &'static str,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let cluster = target.connect().await?;
        let mut bundle = self.registry.load(&self.paths, &cluster.namespace)?;
        let is_elsewhere = |id: &&Id| id.kind.is_namespaced() && id.key.namespace != cluster.namespace;
        if let Some(id) = bundle.manifests.keys().find(is_elsewhere).filter(|_| target.namespace.is_some()) {
            bail!("{id} is not in namespace {:?}; drop --namespace, or its metadata.namespace", cluster.namespace);
        }
        let packages = Packages::new(&self.paths, self.package.as_deref());
        ensure!(!self.prune || !packages.is_empty(), "standard input has no name to prune by; give --package");
        let pulled = self.registry.pull_into(&mut bundle)?;
        let (mut applied, mut failures) = (Vec::new(), 0);
        for (id, manifest) in &bundle.manifests {
            let package =
                packages.of(&manifest.source.path).filter(|_| id.kind.is_namespaced() && !pulled.contains(id));
            match self.apply(&cluster, manifest, package, pulled.contains(id)).await {
                Ok(result) => applied.push(self.report(id, result)?),
                // Without a cluster, or the kinds, every other object would fail in the same way.
                Err(error) if error.is::<kube::Error>() => return Err(error),
                Err(error) => {
                    eprintln!("{}", printable(&format!("{}: {id}: {error:#}", manifest.source.path.display())));
                    failures += 1;
                }
            }
        }
        if self.prune && failures == 0 {
            applied.extend(self.prune(&cluster, &packages, &bundle).await?);
        }
        if self.output != Format::Text {
            self.output.print(&applied, |_| Ok(String::new()))?;
        }
        ensure!(failures == 0, "{} not applied", count(failures, "object"));
        if self.wait {
            let deadline = Instant::now() + self.timeout;
            for id in bundle.manifests.keys() {
                wait_until_ready(&cluster, id, deadline).await.with_context(|| format!("{id} is not Ready"))?;
            }
            eprintln!("{} Ready", count(bundle.manifests.len(), "object"));
        }
        Ok(())
    }

    fn report(&self, id: &Id, result: &'static str) -> Result<Applied> {
        if self.output == Format::Text {
            let (kind, note) = (id.kind.name().to_lowercase(), if self.dry_run { " (dry run)" } else { "" });
            say!("{kind}.{}/{} {result}{note}", names::GROUP, id.key.name);
        }
        Ok(Applied { kind: id.kind, namespace: id.key.namespace.to_string(), name: id.key.name.to_string(), result })
    }

    async fn prune(&self, cluster: &Cluster, packages: &Packages, bundle: &Bundle) -> Result<Vec<Applied>> {
        let ((doomed, kept), mut pruned) = (packages.left_over(cluster, bundle).await?, Vec::new());
        for id in &doomed {
            let parameters = DeleteParams { dry_run: self.dry_run, ..DeleteParams::background() };
            let deleted = cluster.api(id.kind, Some(&id.key.namespace)).delete(&id.key.name, &parameters).await;
            deleted.map_err(explain).with_context(|| format!("cannot prune {id}"))?;
            pruned.push(self.report(id, "pruned")?);
        }
        kept.iter().for_each(|id| eprintln!("warning: {id} is not pruned, since another object refers to it"));
        Ok(pruned)
    }

    async fn apply(
        &self,
        cluster: &Cluster,
        manifest: &Manifest,
        package: Option<&str>,
        was_pulled: bool,
    ) -> Result<&'static str> {
        let Id { kind, key } = &manifest.id;
        let api = cluster.api(*kind, Some(&key.namespace));
        let before = api.get_opt(&key.name).await.map_err(explain)?;
        let is_local = before.as_ref().is_some_and(|before| !before.annotations().contains_key(annotation::SOURCE));
        ensure!(
            !(was_pulled && is_local) || self.force_conflicts,
            "the cluster has a DataSet of this name that was not pulled; replace it with --force-conflicts"
        );
        let mut parameters = PatchParams::apply(FIELD_MANAGER).validation_strict();
        (parameters.force, parameters.dry_run) = (self.force_conflicts, self.dry_run);
        let mut value = manifest.value.clone();
        if let Some(package) = package {
            value["metadata"]["annotations"][annotation::PACKAGE] = package.into();
        }
        let after = match api.patch(&key.name, &parameters, &Patch::Apply(&value)).await {
            Err(kube::Error::Api(status)) if status.code == 409 => {
                bail!("{}; take the fields over with --force-conflicts", status.message)
            }
            outcome => outcome.map_err(explain)?,
        };
        // The operator's writes to the status change the resourceVersion, so that says nothing.
        let written = |it: &DynamicObject| {
            let mut annotations = it.annotations().clone();
            annotations.remove(annotation::PACKAGE);
            (it.data["spec"].clone(), it.labels().clone(), annotations)
        };
        Ok(match before {
            None => "created",
            Some(before) if written(&before) == written(&after) => "unchanged",
            Some(_) => "configured",
        })
    }
}

async fn wait_until_ready(cluster: &Cluster, id: &Id, deadline: Instant) -> Result<()> {
    let mut watch = Watch::new(cluster.api(id.kind, Some(&id.key.namespace)), &id.key.name);
    let (mut why, mut until) = ("the operator has not seen it; is it running?".to_string(), deadline);
    while let Ok(found) = timeout_at(until, watch.next()).await {
        let (_, object) = cluster::decode(id.kind, found?)?;
        let conditions = object.conditions();
        let Some(ready) = conditions.get(READY).filter(|it| it.observed_generation == object.meta().generation) else {
            continue;
        };
        if ready.status == Truth::True {
            return Ok(());
        }
        why.clone_from(&ready.message);
        until = if conditions.is(STALLED, Truth::True) { deadline.min(Instant::now() + SETTLING) } else { deadline };
    }
    bail!(why)
}
