//! `plan`: what the operator would make of each Transform.

use std::{collections::BTreeMap, path::PathBuf};

use anstyle::AnsiColor;
use anyhow::{Result, ensure};
use clap::Args;
use datakit_api::{
    Kind, Runtime, TransformSpec,
    schedule::whole_second,
    status::{JobRecord, Run, STAMP_FORMAT},
};
use datakit_planner::{
    resolve::{Plan, Settings},
    trigger,
    workload::{self, Blueprint},
};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};

use super::{
    offline::{self, Overrides},
    output::{self, Format, paint, printable},
    target::Target,
    tree::tree,
};
use crate::{client::chain::Chain, manifest::Bundle};

#[derive(Args)]
pub struct Arguments {
    /// Files and directories; - is standard input.
    #[arg(default_value = ".", value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Take the operator's settings, and the objects that the files lack, from the cluster.
    #[arg(long)]
    cluster: bool,
    /// The form of the output.
    #[arg(short, long, default_value = "text")]
    output: Format,
    #[command(flatten)]
    overrides: Overrides,
}

#[derive(Serialize)]
struct Planned {
    namespace: String,
    name: String,
    runtime: Runtime,
    #[serde(flatten)]
    chain: Chain,
    problem: Option<String>,
    workloads: Vec<Value>,
}

impl Arguments {
    pub async fn run(self, target: &Target) -> Result<()> {
        let (bundle, settings) = self.load(target).await?;
        let catalog = &bundle.catalog;
        let (mut plans, mut planned) = (workload::plan_all(catalog, &settings), Vec::new());
        for key in bundle.manifests.keys().filter(|id| id.kind == Kind::Transform).map(|id| &id.key) {
            let spec = catalog.get::<TransformSpec>(key).and_then(|transform| transform.spec.as_ref().ok());
            let (Some(spec), Some(plan)) = (spec, plans.remove(key)) else { continue };
            planned.push(Planned {
                namespace: key.namespace.to_string(),
                name: key.name.to_string(),
                runtime: spec.runtime,
                chain: Chain::of(catalog, &settings, key, spec),
                workloads: plan.as_ref().map(|plan| workloads(plan, &settings)).unwrap_or_default(),
                problem: plan.err().map(|fault| fault.message),
            });
        }
        ensure!(!planned.is_empty(), "the files hold no Transform");
        self.output.print(&planned, |all| Ok(all.iter().map(describe).collect::<Result<Vec<_>>>()?.join("\n")))?;
        let fix = if self.cluster { "" } else { "; name more paths, or add --cluster for what is applied already" };
        let broken =
            datakit_api::limits::brief_list(planned.iter().filter(|it| it.problem.is_some()).map(|it| &it.name));
        ensure!(broken.is_empty(), "cannot plan {broken}{fix}");
        Ok(())
    }

    async fn load(&self, target: &Target) -> Result<(Bundle, Settings)> {
        if !self.cluster {
            return Ok((
                offline::load(&self.paths, target.offline_namespace())?,
                self.overrides.over(Settings::default()),
            ));
        }
        let cluster = target.connect().await?;
        let mut bundle = offline::load(&self.paths, &cluster.namespace)?;
        let settings = self.overrides.over(cluster.settings().await.unwrap_or_default());
        let transforms = bundle.catalog.all::<TransformSpec>();
        let namespaces: std::collections::BTreeSet<_> = transforms.map(|(key, _)| key.namespace.clone()).collect();
        for namespace in namespaces {
            for (id, object) in cluster.catalog(Some(&namespace), &settings).await?.iter() {
                if bundle.catalog.any(id).is_none() {
                    bundle.catalog.insert(id.clone(), object.clone());
                }
            }
        }
        cluster.add_cells(&mut bundle.catalog, &settings).await;
        Ok((bundle, settings))
    }
}

/// The Deployments, or the Job of a first run that starts now.
fn workloads(plan: &Plan, settings: &Settings) -> Vec<Value> {
    let blueprint = Blueprint { plan, settings, entrypoints: &BTreeMap::new() };
    if plan.spec.is_streaming() {
        return blueprint.deployments().iter().map(|deployment| json!(deployment)).collect();
    }
    let (job, started_at) = (trigger::job_name(&plan.key, plan.meta, 1), whole_second(Timestamp::now()));
    let run = Run { id: job.clone(), job, number: 1, attempt: 1, started_at, ..Run::default() };
    vec![json!(blueprint.job(&JobRecord {
        format: STAMP_FORMAT,
        run,
        shards: plan.spec.shards(),
        ..JobRecord::default()
    }))]
}

fn describe(planned: &Planned) -> Result<String> {
    let Planned { namespace, name, runtime, chain, problem, workloads } = planned;
    let outcome = match problem {
        Some(problem) => format!("{}\n", paint(AnsiColor::Red, &printable(problem))),
        None => output::documents(workloads)?,
    };
    Ok(format!("Transform {namespace}/{name} ({})\n{}\n{outcome}", runtime.name(), tree(chain)))
}
