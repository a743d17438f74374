//! `run --from PATH NAME -- COMMAND`: the user's program, with the variables of the Transform's pod.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    fs,
    os::unix::{fs::DirBuilderExt, process::ExitStatusExt},
    path::Path,
    process::{Command, ExitCode},
};

use anyhow::{Context, Result, anyhow, ensure};
use datakit_api::{
    Runtime,
    names::env::{RUN_ID, store_dsn},
    run_spec::SHARED_DIRECTORY,
    schedule::whole_second,
    status::{JobRecord, Run},
};
use datakit_planner::{
    resolve::{Catalog, Key, Plan, Settings},
    workload::{self, Blueprint},
};
use jiff::Timestamp;
use tokio::signal::unix::{SignalKind, signal};

use super::LocalRun;
use crate::client::values;

pub async fn run_program(
    catalog: &Catalog,
    settings: &Settings,
    key: &Key,
    slot: Option<Timestamp>,
    program: &OsStr,
    arguments: &[OsString],
) -> Result<ExitCode> {
    let plan = workload::plan_all(catalog, settings).remove(key).context("the Transform is not in the files")?;
    let plan = plan.map_err(|fault| anyhow!("{}: {}", key.name, fault.message))?;
    ensure!(
        plan.spec.runtime != Runtime::Cloudquery,
        "{} is a sync, which has no program; leave out the command",
        key.name
    );
    // Caught, so that the directory, where dbt's profile has a password, is removed after Ctrl-C too.
    let _interrupts = signal(SignalKind::interrupt())?;
    let shared = env::temp_dir().join(format!("dk-{}", values::token()));
    fs::DirBuilder::new().mode(0o700).create(&shared).with_context(|| format!("cannot make {}", shared.display()))?;
    let status = variables(&plan, settings, slot, &shared).await.and_then(|variables| {
        Command::new(program)
            .args(arguments)
            .envs(variables)
            .status()
            .with_context(|| format!("cannot run {}", program.display()))
    });
    drop(fs::remove_dir_all(&shared));
    let status = status?;
    Ok(ExitCode::from(status.code().or(status.signal().map(|number| 128 + number)).unwrap_or(1) as u8))
}

/// Those of the pod's main container, resolved as the kubelet would. What a Secret or a ConfigMap would give is taken
/// from the environment.
async fn variables(
    plan: &Plan<'_>,
    settings: &Settings,
    slot: Option<Timestamp>,
    shared: &Path,
) -> Result<BTreeMap<String, String>> {
    let local = LocalRun::new(plan)?;
    let connections = local
        .with_engine(async |engine| datakit_runner::for_local_program(engine.spec, &engine.environment, shared))
        .await?;
    let connections: BTreeMap<_, _> = connections.into_iter().map(|(store, dsn)| (store_dsn(&store), dsn)).collect();
    let id = local.environment.get(RUN_ID).cloned().unwrap_or_default();
    let stamp = JobRecord {
        run: Run { id, slot, started_at: whole_second(Timestamp::now()), ..Run::default() },
        ..JobRecord::default()
    };
    let job = Blueprint { plan, settings, entrypoints: &BTreeMap::new() }.job(&stamp);
    let main = job.spec.and_then(|job| job.template.spec?.containers.pop()).unwrap_or_default();
    let mut variables = BTreeMap::new();
    for variable in main.env.unwrap_or_default() {
        let name = variable.name;
        let value = match (variable.value, variable.value_from) {
            (Some(value), _) if value == SHARED_DIRECTORY => shared.to_string_lossy().into(),
            (value, None) => expand(&value.unwrap_or_default(), &variables),
            (_, Some(source)) => match connections.get(&name).or(local.environment.get(&name)) {
                Some(value) => value.clone(),
                None => {
                    let is_optional = source
                        .secret_key_ref
                        .and_then(|it| it.optional)
                        .or(source.config_map_key_ref.and_then(|it| it.optional));
                    ensure!(
                        is_optional == Some(true),
                        "{name} comes from a Secret or a ConfigMap in a cluster; export it here"
                    );
                    continue;
                }
            },
        };
        variables.insert(name, value);
    }
    Ok(variables)
}

/// `$(NAME)` is an earlier variable, and `$$` is `$`.
fn expand(mut text: &str, known: &BTreeMap<String, String>) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once('$') {
        let reference = after.strip_prefix('(').and_then(|rest| rest.split_once(')'));
        let found = reference.and_then(|(name, rest)| Some((known.get(name)?.as_str(), rest)));
        let (value, rest) = found.unwrap_or(("$", after.strip_prefix('$').unwrap_or(after)));
        expanded.extend([before, value]);
        text = rest;
    }
    expanded + text
}
