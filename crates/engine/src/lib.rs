//! One sync: credentials, routing, contracts, checks and cursors. It knows connectors only by their descriptors and
//! traits, and needs no cluster, so a pod and the CLI run it alike.

mod advice;
mod check;
mod checks;
mod connectors;
mod inspect;
mod pii;
mod progress;
mod published;
mod rows;
mod scrub;
mod stall;
mod stop;
mod store;
mod sync;
mod watch;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use datakit_api::{
    Role,
    run_report::{ChecksReport, RunReport},
    run_spec::RunSpec,
};
use datakit_connector::{BuiltIn, Connector, Environment, Selection, Settings};

use self::connectors::Connectors;
pub use self::{
    check::Permission,
    checks::ChecksFailed,
    connectors::{uses_built_in, wait_for_plugins},
    inspect::{DiscoveredTable, TablePreview},
    progress::Progress,
    published::dsn_parameters,
    scrub::Scrubber,
    stop::Stop,
    store::{Store, credentials},
    sync::{
        ShardStopped,
        verify::{DifferingKeys, TableComparison, Verdict},
    },
};

/// The start of a command that errors point to.
pub const RESET: &str = "kubectl dk reset";
/// Another, which a table's name may follow.
const RELOAD: &str = "kubectl dk run --reload";

/// Runs a [`RunSpec`]. It needs a Tokio runtime, with several threads if built-in connectors are to use several cores.
///
/// No error, note or event that comes out of it has a credential in it.
pub struct Engine<'a> {
    /// What to do.
    pub spec: &'a RunSpec,
    /// The connectors that need no plugin.
    pub registry: &'a [BuiltIn<'a>],
    /// In the place of the process's variables.
    pub environment: Environment,
    /// Gets each event.
    pub log: Log<'a>,
    /// Asks it to end early.
    pub stop: &'a Stop,
    /// How long a plugin may take to accept a connection.
    pub connect_timeout: Duration,
}

/// Where an engine's events go.
pub type Log<'a> = &'a dyn Fn(Event);

/// Something that an engine tells as it works.
pub enum Event<'a> {
    /// What the run is doing.
    Step(&'a str),
    /// What the user should know.
    Note(&'a str),
    /// About once a second.
    Progress(Progress),
    /// A stream's commit has changed the output of this index, or may have.
    Changed(usize),
    /// A stream's outputs have all that its source had so long ago.
    Synced(Duration),
}

/// The variables of this process, less any that are not text.
pub fn process_environment() -> BTreeMap<String, String> {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
}

/// What a Store's built-in connector is given, where no Transform overrides any of it.
pub fn built_in_settings(store: &Store) -> Result<Settings> {
    Ok(Settings(published::built_in(store, None, &Default::default())?.as_object().cloned().unwrap_or_default()))
}

impl Engine<'_> {
    /// Copies the inputs to the outputs: once, or for a stream, until it is stopped. If rows break a check, the error is
    /// a [`ChecksFailed`].
    pub async fn sync(&self) -> Result<RunReport> {
        Ok(self.scrub_report(self.scrubbed(async |engine| sync::run(engine).await).await?))
    }

    /// Does all of one batch [`sync`](Self::sync) but commit, and reports what that would change. With `reload`, as if
    /// [`reload`](Self::reload) had come first.
    pub async fn dry_run(&self, reload: Option<&[String]>) -> Result<RunReport> {
        Ok(self.scrub_report(self.scrubbed(async |engine| sync::dry_run(engine, reload).await).await?))
    }

    fn scrub_report(&self, mut report: RunReport) -> RunReport {
        let scrubber = self.scrubber();
        for note in &mut report.notes {
            *note = self.name_commands(&pii::mask(&scrubber.scrub(note), &self.spec.pii_columns()));
        }
        report.checks.iter_mut().for_each(|checks| scrub_keys(checks, &scrubber));
        report
    }

    /// The tables of the first input's Store, under that input's prefix if it has one.
    pub async fn discover(&self) -> Result<Vec<DiscoveredTable>> {
        self.scrubbed(async |engine| engine.unless_stopped(inspect::discover(engine)).await).await
    }

    /// The first `rows` of each table of the first input. The columns that its schema marks as `pii` are masked.
    pub async fn preview(&self, rows: usize) -> Result<Vec<TablePreview>> {
        self.scrubbed(async |engine| engine.unless_stopped(inspect::preview(engine, rows)).await).await
    }

    /// Whether the first input's Store may be used in each of `roles`. Nothing is left behind in it.
    pub async fn check(&self, roles: &[Role]) -> Result<Vec<Permission>> {
        let mut found = self.scrubbed(async |engine| engine.unless_stopped(check::run(engine, roles)).await).await?;
        let scrubber = self.scrubber();
        found.iter_mut().for_each(|it| it.message = scrubber.scrub(&it.message));
        Ok(found)
    }

    /// Returns once the Store differs from what the run spec says of it.
    pub async fn watch(&self) -> Result<RunReport> {
        let scrubber = self.scrubber();
        let clean = |error: &anyhow::Error| scrubber.scrub(&format!("{error:#}"));
        let report = self.scrubbed(async |engine| engine.unless_stopped(watch::run(engine, clean)).await).await?;
        Ok(RunReport { watch: Some(Box::new(report)), ..RunReport::default() })
    }

    /// Drops the sync's replication slot and its cursors, so that its next run reads everything. Says what it did.
    pub async fn reset(&self) -> Result<Vec<String>> {
        self.scrubbed(async |engine| engine.unless_stopped(sync::reset(engine)).await).await
    }

    /// Has the next run copy these tables again, or all if none is named, and replace their rows. Says what it did.
    pub async fn reload(&self, tables: &[String]) -> Result<Vec<String>> {
        self.scrubbed(async |engine| engine.unless_stopped(sync::reload(engine, tables)).await).await
    }

    /// Compares each table of each output with its source, and writes nothing. With `is_stream`, rows that differ get the
    /// time to arrive that a stream takes.
    pub async fn verify(&self, is_stream: bool) -> Result<Vec<TableComparison>> {
        let mut tables =
            self.scrubbed(async |engine| engine.unless_stopped(sync::verify::run(engine, is_stream)).await).await?;
        let scrubber = self.scrubber();
        let pii = self.spec.pii_columns();
        for text in tables.iter_mut().flat_map(TableComparison::texts) {
            *text = pii::mask(&scrubber.scrub(text), &pii);
        }
        Ok(tables)
    }

    /// The connectors of the first input and the first output, to drive by hand.
    pub async fn connectors(&self) -> Result<[(Arc<dyn Connector>, Selection); 2]> {
        let (input, output) =
            self.spec.inputs.first().zip(self.spec.outputs.first()).context("there is no input or no output")?;
        let connectors = Connectors::connect(self).await?;
        let [source, destination] = [connectors.source_config(input)?, connectors.destination_config(output)?];
        Ok([(connectors.open(&source)?, source.selection), (connectors.open(&destination)?, destination.selection)])
    }

    async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        self.stop.unless_requested(work).await.context(Stop::TOO_EARLY)?
    }

    fn scrubber(&self) -> Scrubber {
        Scrubber::new(store::credentials(self.spec, &self.environment))
    }

    /// A connector does not know which Transform it works for.
    fn name_commands(&self, text: &str) -> String {
        let (namespace, name) = self.spec.transform.split_once('/').unwrap_or_default();
        text.replace(RESET, &format!("{RESET} {name} -n {namespace}"))
            .replace(RELOAD, &format!("kubectl dk run {name} -n {namespace} --reload"))
    }

    /// For text that is stored, and does not only pass through a log or a report.
    fn clean(&self, text: &str) -> String {
        pii::mask(&self.scrubber().scrub(text), &self.spec.pii_columns())
    }

    async fn scrubbed<T>(&self, work: impl AsyncFnOnce(&Engine) -> Result<T>) -> Result<T> {
        let (scrubber, pii) = (self.scrubber(), self.spec.pii_columns());
        let clean = |text: &str| self.name_commands(&pii::mask(&scrubber.scrub(text), &pii));
        let log = |event: Event| match event {
            Event::Step(text) => (self.log)(Event::Step(&clean(text))),
            Event::Note(text) => (self.log)(Event::Note(&clean(text))),
            progress => (self.log)(progress),
        };
        let engine = Engine { log: &log, environment: self.environment.clone(), ..*self };
        work(&engine).await.map_err(|error| {
            let message = clean(&format!("{error:#}"));
            if self.spec.shares_commit() && (self.stop.is_requested() || error.is::<ShardStopped>()) {
                return ShardStopped(message).into();
            }
            let Ok(ChecksFailed { mut report, .. }) = error.downcast() else { return anyhow!(message) };
            scrub_keys(&mut report, &scrubber);
            ChecksFailed { report, message }.into()
        })
    }
}

fn scrub_keys(report: &mut ChecksReport, scrubber: &Scrubber) {
    let keys = report.failures.values_mut().flatten().flat_map(|failure| &mut failure.keys);
    keys.for_each(|key| *key = scrubber.scrub(key));
}
