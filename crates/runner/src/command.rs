//! `datakit-runner`: the engine, given a pod's files, variables, log and signals.

use std::{
    cell::Cell,
    ffi::OsString,
    fs,
    io::{self, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, Subcommand};
use datakit_api::{
    Role, duration,
    run_report::{self, RunReport},
    run_spec::{self, RunSpec},
};
use datakit_connector::Environment;
use datakit_connector_plugin::trickle;
use datakit_engine::{ChecksFailed, Engine, Event, Progress, Scrubber, ShardStopped, Stop, Store};
use serde::{Deserialize, Serialize};
use tokio::runtime;

use super::{
    commit_log::CommitLog,
    launch, log,
    prepare::{self, Handover},
    verification,
};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Runs inside the pods of datakit-operator: resolves credentials, and runs built-in connectors and CloudQuery plugins.
#[derive(Parser)]
#[command(name = "datakit-runner", version)]
pub struct Arguments {
    /// The run spec that the operator wrote.
    #[arg(long, global = true, default_value_os_t = Path::new(run_spec::SPEC_DIRECTORY).join(run_spec::SPEC_FILE))]
    spec: PathBuf,
    /// Where to write the result.
    #[arg(long, global = true, default_value = "/dev/termination-log")]
    report: PathBuf,
    /// How long a plugin may take to accept a connection: 30s for a sync, and otherwise 2m.
    #[arg(long, global = true, value_parser = parse_duration)]
    connect_timeout: Option<Duration>,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Wait until every plugin accepts connections.
    Wait,
    /// Copy the inputs to the outputs.
    Sync,
    /// Do all of a sync but commit, and print what would change, as one JSON object.
    DryRun {
        /// As if `reload` had come first.
        #[arg(long)]
        reload: bool,
        /// The tables to reload. With none, all. May be repeated.
        #[arg(long, requires = "reload")]
        table: Vec<String>,
    },
    /// Look at a Store until something has changed.
    Watch,
    /// Drop the sync's replication slot and cursors, and print what was done, one JSON object a line.
    Reset,
    /// Have the next run copy tables again, and print what was done, one JSON object a line.
    Reload {
        /// With none, all. May be repeated.
        #[arg(long)]
        table: Vec<String>,
    },
    /// Compare the outputs with the inputs, and print one JSON object a table.
    Verify {
        /// The sync is a stream that is running, so rows may be on their way.
        #[arg(long)]
        stream: bool,
    },
    /// Write the connection strings, and dbt's profile, for the main container.
    Prepare {
        /// Write no connection strings: check that Kubernetes can compose them as they are.
        #[arg(long)]
        check_only: bool,
        /// Copy this program here, for `launch` to correct what Kubernetes composes.
        #[arg(long, conflicts_with = "check_only", value_name = "PATH")]
        launcher: Option<PathBuf>,
        /// The directory to write to.
        #[arg(long, default_value = run_spec::SHARED_DIRECTORY)]
        shared: PathBuf,
    },
    /// Fail if the kubelet cannot take variables from a file.
    CheckKubelet,
    /// Become the user's command, with the connection strings that `prepare --launcher` wrote.
    Launch {
        /// The directory that it wrote to.
        #[arg(long, default_value = run_spec::SHARED_DIRECTORY)]
        shared: PathBuf,
        /// The program and its arguments.
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Copy this program, for a plugin's container to run `probe`.
    Install {
        /// Where to.
        path: PathBuf,
    },
    /// Fail if the runner has asked for a restart.
    Probe {
        /// The file by which it asks.
        path: PathBuf,
    },
    /// Print whether the Store may be read and written, one JSON object for each.
    Check {
        /// The roles to try.
        #[arg(required = true, value_parser = ["source", "destination"])]
        roles: Vec<String>,
    },
    /// Print the tables of the source, one JSON object a line.
    Discover,
    /// Print the first rows of each table of the input, one JSON object a table.
    Preview {
        /// How many rows of each.
        #[arg(long, default_value = "10")]
        rows: usize,
    },
}

impl Arguments {
    /// Does what the command line says.
    pub fn run(self) -> ExitCode {
        match &self.command {
            Command::Launch { shared, command } => return launch::run(shared, command),
            Command::Probe { path } => return u8::from(path.exists()).into(),
            _ => {}
        }
        let (spec, environment) = (read_spec(&self.spec), Environment::new(datakit_engine::process_environment()));
        let credentials = spec.as_ref().map(|spec| datakit_engine::credentials(spec, &environment));
        let scrubber = Scrubber::new(credentials.unwrap_or_default());
        log::start(scrubber.clone());
        let room = spec.as_ref().map_or(run_report::MAX_BYTES, |spec| run_report::room(containers(spec)));

        let outcome = spec.and_then(|spec| {
            let runtime = runtime_for(&spec)?;
            let outcome = runtime.block_on(self.command.run(&spec, environment, self.connect_timeout));
            // A thread that is still waiting for a server must not keep the run from ending.
            runtime.shutdown_background();
            outcome
        });
        let report = outcome.unwrap_or_else(|error| {
            tracing::error!("{error:#}");
            let checks = error.downcast_ref::<ChecksFailed>().map(|failed| Box::new(failed.report.clone()));
            RunReport {
                error: Some(scrubber.scrub(&format!("{error:#}"))),
                checks,
                is_stopped: error.is::<ShardStopped>(),
                ..RunReport::default()
            }
        });
        if let Err(error) = fs::write(&self.report, report.encode(room)) {
            tracing::error!("cannot write the result to {}: {error}", self.report.display());
            return ExitCode::FAILURE;
        }
        match report.error {
            Some(_) if report.is_stopped => run_spec::EXIT_STOPPED.into(),
            Some(_) => ExitCode::FAILURE,
            None => ExitCode::SUCCESS,
        }
    }
}

impl Command {
    async fn run(
        &self,
        spec: &RunSpec,
        environment: Environment,
        connect_timeout: Option<Duration>,
    ) -> Result<RunReport> {
        let (stop, logged) = (Stop::on_signal()?, Cell::new(Duration::ZERO));
        let commits = CommitLog::new(spec);
        let log = |event: Event| {
            commits.note(&event);
            match event {
                Event::Step(text) => tracing::info!("{text}"),
                Event::Note(text) => tracing::warn!("{text}"),
                Event::Progress(progress) if progress.elapsed.abs_diff(logged.get()) >= PROGRESS_INTERVAL => {
                    logged.set(progress.elapsed);
                    tracing::info!("{}{progress}", Progress::IN_A_LOG.trim_start());
                }
                Event::Progress(_) | Event::Changed(_) | Event::Synced(_) => {}
            }
        };
        let engine = Engine {
            spec,
            registry: super::REGISTRY,
            environment: environment.clone(),
            log: &log,
            stop: &stop,
            // A sync comes after `wait`.
            connect_timeout: connect_timeout.unwrap_or(Duration::from_secs(if matches!(self, Command::Sync) {
                30
            } else {
                120
            })),
        };
        prepare::check_ca_bundle(&environment)?;
        match *self {
            Command::Wait => {
                stop.unless_requested(datakit_engine::wait_for_plugins(spec)).await.context(Stop::TOO_EARLY)??
            }
            Command::Sync => {
                let report = commits.during(Box::pin(engine.sync())).await?;
                for table in report.tables.iter().filter(|table| table.is_changed()) {
                    tracing::info!("{}/{table}", table.dataset);
                }
                return Ok(report);
            }
            Command::DryRun { reload, ref table } => {
                let RunReport { rows, tables, notes, .. } = engine.dry_run(reload.then_some(table)).await?;
                print_lines(&[serde_json::json!({"rows": rows, "tables": tables, "notes": notes})])?;
            }
            Command::Watch => return engine.watch().await,
            Command::Reset => print_steps(&engine.reset().await?)?,
            Command::Reload { ref table } => print_steps(&engine.reload(table).await?)?,
            Command::Verify { stream } => {
                let tables = engine.verify(stream).await?;
                print_lines(&tables)?;
                let verification = Some(Box::new(verification::summarize(&tables)));
                return Ok(RunReport { verification, ..RunReport::default() });
            }
            Command::Prepare { check_only, ref launcher, ref shared } => {
                let plain = if check_only { Handover::Joined } else { Handover::File };
                let handover = launcher.as_deref().map_or(plain, Handover::Launcher);
                prepare::run(spec, &Store::all(spec, &environment), handover, shared)?;
            }
            Command::CheckKubelet => prepare::check_kubelet(&environment)?,
            Command::Launch { .. } | Command::Probe { .. } => {
                unreachable!("it needs no run spec, and has been dealt with")
            }
            Command::Install { ref path } => launch::install(path)?,
            Command::Check { ref roles } => {
                let roles =
                    [Role::Source, Role::Destination].into_iter().filter(|it| roles.contains(&it.name().into()));
                print_lines(&engine.check(&Vec::from_iter(roles)).await?)?
            }
            Command::Discover => print_lines(&engine.discover().await?)?,
            Command::Preview { rows } => print_lines(&engine.preview(rows).await?)?,
        }
        Ok(RunReport::default())
    }
}

/// Passing rows between two plugins takes one thread, and more would cost CPU. Built-in connectors use every core.
fn runtime_for(spec: &RunSpec) -> io::Result<runtime::Runtime> {
    if spec.watch.is_some() || !datakit_engine::uses_built_in(spec) {
        return runtime::Builder::new_current_thread().enable_all().on_thread_park(trickle::nap).build();
    }
    super::tune_allocator();
    runtime::Builder::new_multi_thread().enable_all().build()
}

fn print_steps(steps: &[String]) -> Result<()> {
    print_lines(&Vec::from_iter(steps.iter().map(|done| serde_json::json!({"done": done}))))
}

fn print_lines(items: &[impl Serialize]) -> Result<()> {
    items.iter().try_for_each(|item| Ok(writeln!(io::stdout(), "{}", serde_json::to_string(item)?)?))
}

fn read_spec(path: &Path) -> Result<RunSpec> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let unreadable = || format!("cannot read the run spec {}", path.display());
    let text = fs::read(path).with_context(unreadable)?;
    let Versioned { format } = serde_json::from_slice(&text).with_context(unreadable)?;
    if format != run_spec::FORMAT {
        let known = run_spec::FORMAT;
        bail!("the run spec has format {format} and this runner reads {known}: use the operator's own image");
    }
    let spec: RunSpec = serde_json::from_slice(&text).with_context(unreadable)?;
    let endpoints = spec.sync.iter().flat_map(|sync| sync.plugins.iter().chain(&sync.state));
    let mut stores = spec.inputs.iter().chain(&spec.outputs).map(|data| data.store).chain(endpoints.map(|it| it.store));
    let mut sources = spec.outputs.iter().flat_map(|output| &output.sources);
    ensure!(
        stores.all(|store| store < spec.stores.len()) && sources.all(|input| *input < spec.inputs.len()),
        "the run spec refers to a Store or an input that it does not list"
    );
    Ok(spec)
}

/// The sidecars, the init container and the main one.
fn containers(spec: &RunSpec) -> usize {
    spec.sync.as_ref().map_or(0, |sync| sync.plugins.len() + sync.state.iter().len()) + 2
}

fn parse_duration(text: &str) -> Result<Duration, String> {
    duration::parse(text).map(|parsed| parsed.unsigned_abs())
}
