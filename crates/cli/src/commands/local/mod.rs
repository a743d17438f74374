//! `--from`: the engine on this machine, with manifests from files and variables from the environment.

mod last_rows;
mod program;
mod progress;
mod syncs;

use std::{collections::BTreeMap, path::PathBuf, time::Duration};

use anyhow::{Result, anyhow, bail, ensure};
use clap::Args;
use datakit_api::{
    Role, TransformSpec, names,
    run_spec::{DataSetBinding, RunSpec},
    schedule::Schedule,
};
use datakit_connector::Environment;
use datakit_engine::{Engine, Event, Log, RESET, Stop};
use datakit_planner::{
    resolve::{Catalog, Key, Meta, Plan, Resolver, Settings, Spec, StoreUse},
    workload,
};
use jiff::{Timestamp, civil::Time};

pub use self::{
    program::run_program,
    syncs::{Manner, describe_tables, dry_run_title, repair, run_syncs},
};
use super::{offline, output::printable, target::Target};
use crate::{
    client::{shell::word, values},
    manifest::suggestion,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Args)]
#[command(next_help_heading = "With no cluster")]
pub struct Files {
    /// Work on this machine: read manifests from this path, and variables from the environment. May be repeated.
    #[arg(long, value_name = "PATH")]
    from: Vec<PathBuf>,
    /// A running plugin, in the place of a Store's image. ROLE is source, destination or state. May be repeated.
    #[arg(long, value_name = "STORE[:ROLE]=ADDRESS", requires = "from", value_parser = parse_plugin)]
    plugin: Vec<(String, String)>,
}

fn parse_plugin(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').filter(|(store, address)| !store.is_empty() && address.contains(':'));
    pair.map(|(store, address)| (store.into(), address.into())).ok_or("write it like warehouse=127.0.0.1:7777".into())
}

/// A run spec, and the variables that its pod would have.
pub struct LocalRun {
    spec: RunSpec,
    environment: Environment,
}

impl Files {
    /// None without `--from`.
    pub fn load(&self, target: &Target) -> Result<Option<Catalog>> {
        let load = || Ok(offline::load(&self.from, target.offline_namespace())?.catalog);
        (!self.from.is_empty()).then(load).transpose()
    }

    /// The engine's commands have the Transform's name, but cannot know of the files.
    pub fn complete_commands(&self, text: &str, name: &str) -> String {
        let flags = self.flags();
        text.replace(RESET, &format!("{RESET}{flags}"))
            .replace(&format!("kubectl dk run {name} -n "), &format!("kubectl dk run{flags} {name} -n "))
    }

    /// As they were given, for a command that is printed.
    pub fn flags(&self) -> String {
        let from = self.from.iter().map(|path| format!(" --from {}", word(&path.to_string_lossy())));
        let plugins = self.plugin.iter().map(|(store, at)| format!(" --plugin {}", word(&format!("{store}={at}"))));
        from.chain(plugins).collect()
    }

    /// One process does the work of all shards.
    pub fn run(&self, plan: &Plan) -> Result<LocalRun> {
        let mut run = LocalRun::new(plan)?;
        let Some(sync) = &mut run.spec.sync else { return Ok(run) };
        sync.shards = 1;
        let roles = sync.plugins.iter_mut().map(|plugin| (plugin.role.name(), plugin));
        let mut taken = BTreeMap::new();
        for (role, plugin) in roles.chain(sync.state.iter_mut().map(|plugin| ("state", plugin))) {
            let store = &run.spec.stores[plugin.store].name;
            let given = |name: &str| self.plugin.iter().rfind(|(given, _)| given == name);
            let Some((_, address)) = given(&format!("{store}:{role}")).or(given(store)) else {
                bail!(
                    "store {store:?} has a plugin image as its {role}; start that plugin, and give --plugin {store}=ADDRESS"
                );
            };
            // A plugin holds one spec at a time.
            if let Some(other) = taken.insert(address, format!("{store}:{role}")) {
                bail!(
                    "{other} and {store}:{role} each need a plugin of their own; give --plugin {store}:{role}=ADDRESS"
                );
            }
            plugin.address = address.clone();
        }
        Ok(run)
    }
}

impl LocalRun {
    /// A Store's `${VAR}` is `<STORE>_VAR`, or else `VAR`, or else what the Transform's `env` gives it.
    fn new(plan: &Plan) -> Result<LocalRun> {
        let (mut spec, mut variables) = (workload::run_spec(plan), datakit_engine::process_environment());
        for variable in &plan.spec.env {
            variable.value.clone().map(|value| variables.entry(variable.name.clone()).or_insert(value));
        }
        for store in &mut spec.stores {
            store.is_local = true;
            let prefix = store.name.to_uppercase().replace(['-', '.'], "_");
            for (name, held_in) in &store.variables {
                let value = variables.get(&format!("{prefix}_{name}")).or(variables.get(name)).cloned();
                let value =
                    value.ok_or_else(|| anyhow!("store {:?}: ${{{name}}} has no value; export {name}", store.name))?;
                variables.insert(held_in.clone(), value);
            }
        }
        variables.insert(names::env::RUN_ID.into(), format!("{}-{}", plan.key.name, values::token()));
        for name in [
            names::env::SYNC_TIME,
            names::env::SHARD_INDEX,
            names::env::LAST_ROWS,
            names::env::SCHEDULED_TIME,
            names::env::COPIED_UNTIL,
        ] {
            variables.remove(name);
        }
        Ok(LocalRun { spec, environment: variables.into() })
    }

    pub fn reading(mut self, input: DataSetBinding) -> LocalRun {
        self.spec.inputs = vec![input];
        self
    }

    fn engine<'a>(&'a self, log: Log<'a>, stop: &'a Stop) -> Engine<'a> {
        Engine {
            spec: &self.spec,
            registry: datakit_runner::REGISTRY,
            environment: self.environment.clone(),
            log,
            stop,
            connect_timeout: CONNECT_TIMEOUT,
        }
    }

    /// For work that has nothing to undo when it is interrupted. Notes go to standard error.
    pub async fn with_engine<T>(&self, work: impl AsyncFnOnce(Engine) -> Result<T>) -> Result<T> {
        let log = |event: Event| {
            if let Event::Note(note) = event {
                eprintln!("note: {}", printable(note));
            }
        };
        work(self.engine(&log, &Stop::never())).await
    }
}

/// Without `--namespace`, the only object of that name, wherever it is.
pub fn find<S: Spec>(catalog: &Catalog, target: &Target, name: &str) -> Result<Key> {
    let named: Vec<_> = catalog.all::<S>().map(|(key, _)| key).filter(|key| key.name == name).collect();
    let key = match named.as_slice() {
        [only] if target.namespace.is_none() => (*only).clone(),
        _ => Key::new(target.offline_namespace(), name),
    };
    let hint = || match named.first() {
        Some(other) => format!("; give --namespace {}", other.namespace),
        None => suggestion(name, catalog.all::<S>().map(|(key, _)| key.name.as_str())),
    };
    ensure!(named.contains(&&key), "{} {name:?} is not found in the files{}", S::KIND, hint());
    Ok(key)
}

/// The slot that `text` names. A date alone is its day's first.
pub fn find_slot(catalog: &Catalog, key: &Key, text: &str) -> Result<Timestamp> {
    let spec = catalog.get::<TransformSpec>(key).and_then(|it| it.spec.as_ref().ok()?.schedule());
    let spec = spec.ok_or_else(|| anyhow!("--slot: {} has no spec.trigger.schedule; give it one", key.name))?;
    let schedule = Schedule::from_spec(spec).map_err(|error| anyhow!(error.message))?;
    let instant = |time_of_day| values::instant(text, spec.timezone.as_deref(), time_of_day);
    let (start, end) = (instant(Time::MIN)?, instant(Time::MAX)?);
    let next = schedule.latest(start).filter(|slot| *slot == start).or(schedule.after(start));
    next.filter(|slot| *slot <= end).ok_or_else(|| {
        let near = Vec::from_iter(schedule.before(start).into_iter().chain(next).map(|slot| slot.to_string()));
        anyhow!("--slot: the schedule of {} has no slot at {text}; the nearest are {}", key.name, near.join(" and "))
    })
}

/// The plan of a sync that uses one Store in these roles, and has no DataSets.
pub fn store_plan<'a>(
    catalog: &'a Catalog,
    settings: &'a Settings,
    key: &Key,
    roles: &[Role],
    meta: &'a Meta,
    spec: &'a TransformSpec,
) -> Result<Plan<'a>> {
    let resolver = Resolver::new(catalog, settings);
    let store = resolver.store(key).map_err(|fault| anyhow!(fault.at("store", &key.name).message))?;
    let stores = vec![StoreUse { store, cell: None, alias: key.name.to_string() }];
    let plugins = roles.iter().filter_map(|role| resolver.sidecar(&stores, 0, *role).transpose());
    let plugins = plugins.collect::<Result<_, _>>().map_err(|fault| anyhow!(fault.message))?;
    let (inputs, outputs, findings) = Default::default();
    Ok(Plan { key: key.sibling("discover"), meta, spec, image: None, stores, inputs, outputs, plugins, findings })
}
