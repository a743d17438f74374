//! Shards that share one snapshot and one commit.
//!
//! The first to start divides the splits into parts. Each then takes a part that nobody has, until none is left, so any
//! number of them finish the run. One commits them all, as a run with no shards would its own rows, while the others
//! wait to take over. The ledger only spares work: a part may be staged twice, and a commit is safe to repeat.

mod division;
mod ledger;
mod membership;
mod staging;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::Arc,
};

use anyhow::{Context, Result, bail};
use datakit_api::run_report::{self, OutputReport, RunReport};
use datakit_connector::{Error, Portion, ReadRequest, Round, Shard, Sharing, parts::PartStore};
use jiff::Timestamp;
use tokio::{sync::mpsc, task::JoinSet};

use self::{
    division::Division,
    ledger::Copy,
    membership::{Answer, Claim, Membership, Start},
    staging::{Planned, Staging},
};
use super::{
    Run,
    parts::{self, Gathered, Manifest},
    plan::{Ends, Plan},
    reader::Reader,
};
use crate::{Event, rows::sync_columns::SyncColumns};

/// The error of a shard that has been told to stop, or whose run has failed in another shard.
#[derive(Debug)]
pub struct ShardStopped(pub(crate) String);

/// It ends a shard's round once another has committed.
#[derive(Debug)]
struct Committed(Box<RunReport>);

pub struct Team {
    membership: Arc<Membership>,
    /// By output. The first has the division and the manifests too.
    stores: Vec<Arc<dyn PartStore>>,
    tried: RefCell<BTreeSet<Vec<Option<String>>>>,
    stage: RefCell<Stage>,
}

/// How far this shard's round has come.
#[derive(Clone, Default)]
enum Stage {
    #[default]
    Dividing,
    Joining {
        copy: String,
        snapshots: Vec<Option<String>>,
    },
    Working {
        copy: String,
    },
}

impl fmt::Display for ShardStopped {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl fmt::Display for Committed {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("another shard has committed")
    }
}

impl std::error::Error for ShardStopped {}
impl std::error::Error for Committed {}

/// None while there is nothing to do but wait.
fn heed<T>(answer: Answer<T>) -> Result<Option<T>> {
    match answer {
        Answer::Go(value) => Ok(Some(value)),
        Answer::Wait => Ok(None),
        Answer::Committed(report) => bail!(Committed(report)),
        Answer::Failed(failure) => bail!(ShardStopped(failure)),
    }
}

fn started_again() -> Error {
    Error::Outdated("the shards have started again".into())
}

impl Team {
    /// The ledger is in the first output's Store.
    pub async fn new(run: &Run<'_>, shard: Shard, attempt: Timestamp) -> Result<Team> {
        let connectors = &run.connectors;
        let first = connectors.destination_config(run.spec.outputs.first().context("there is no output")?)?;
        let store = connectors.open(&first)?.state_store().await?;
        let membership = Membership::new(store, run.own_table("shards", "ledger"), attempt.to_string(), shard).into();
        let stores = connectors
            .part_stores(&run.own_table("parts", "shards"))?
            .context("an output cannot hold the parts of shards")?;
        Ok(Team { membership, stores, tried: RefCell::default(), stage: RefCell::default() })
    }

    /// All that one shard does. `rounds` returns in the shard that commits, and fails in the others.
    pub async fn take_part(&self, run: &Run<'_>, rounds: impl Future<Output = Result<RunReport>>) -> Result<RunReport> {
        // On a thread of its own, as a sort or a merge may keep this one busy for longer than a lease.
        let mut heart = JoinSet::new();
        let (sender, mut progress) = mpsc::channel(1);
        let membership = self.membership.clone();
        heart.spawn(async move {
            loop {
                membership.beat().await.into_iter().flatten().for_each(|progress| _ = sender.try_send(progress));
            }
        });
        let show = async {
            while let Some(progress) = progress.recv().await {
                (run.log)(Event::Progress(progress));
            }
            std::future::pending().await
        };
        let work = async {
            run.unless_batch_is_stopped(self.until(async || self.membership.enter().await)).await?;
            rounds.await
        };
        let outcome = tokio::select! {
            outcome = work => outcome,
            never = show => never,
        };
        let outcome = self.conclude(run, outcome).await;
        heart.shutdown().await;
        // Otherwise the others wait for its lease to end.
        drop(self.membership.leave().await);
        // The operator adds up the shards' reports, and any of them may be lost and made again.
        let nothing =
            || RunReport { outputs: vec![OutputReport::default(); run.spec.outputs.len()], ..RunReport::default() };
        outcome.map(|report| if self.membership.shard.number == 1 { report } else { nothing() })
    }

    async fn conclude(&self, run: &Run<'_>, outcome: Result<RunReport>) -> Result<RunReport> {
        let error = match outcome.map_err(anyhow::Error::downcast) {
            Ok(report) => {
                let report =
                    RunReport::decode(&(run.clean_report)(report).encode(run_report::MAX_BYTES)).unwrap_or_default();
                let report = self.membership.record_commit(&report).await.context("the rows are committed")?;
                if let Err(error) = parts::remove(&self.stores).await {
                    (run.log)(Event::Note(&format!("the next run will remove this one's parts: {error:#}")));
                }
                return Ok(report);
            }
            Err(Ok(Committed(report))) => return Ok(*report),
            Err(Err(error)) => error,
        };
        let failure = format!("shard {}: {}", self.membership.shard.number, (run.clean)(&format!("{error:#}")));
        if !run.stop.is_requested() && self.membership.fail(&failure).await.unwrap_or(false) {
            drop(parts::remove(&self.stores).await);
        }
        Err(error)
    }

    /// Before a round plans, so that it lists no less than the shard that has divided the splits.
    pub async fn wait_for_turn(&self) -> Result<()> {
        let tried = self.tried.borrow().clone();
        self.stage.replace(match self.until(async || self.membership.start(&tried).await).await? {
            Start::Divide => Stage::Dividing,
            Start::Join { copy, snapshots } => Stage::Joining { copy, snapshots },
        });
        Ok(())
    }

    /// Before the sources begin. None for the shard that is to divide the splits.
    pub async fn join(&self, ends: &mut Ends) -> Result<Option<Division>> {
        let Stage::Joining { copy, snapshots } = self.stage.borrow().clone() else { return Ok(None) };
        let joining = self.stage.replace(Stage::Working { copy: copy.clone() });
        let division: Division = serde_json::from_slice(&parts::get(&*self.stores[0], &copy).await?)?;
        for ((source, plan), snapshot) in ends.sources.iter_mut().zip(&division.plans).zip(snapshots) {
            plan.clone().zip(snapshot).into_iter().for_each(|(plan, snapshot)| source.join(Sharing { plan, snapshot }));
        }
        self.stage.replace(joining);
        Ok(Some(division))
    }

    /// Stages parts while there are any. It returns if this shard is to commit them.
    pub async fn work(
        &self,
        run: &Run<'_>,
        plan: &Plan,
        round: &Round,
        ends: &mut Ends,
        joined: Option<Division>,
    ) -> Result<Gathered> {
        let stage = self.stage.borrow().clone();
        let copy = if let Stage::Joining { copy, .. } = stage { copy } else { parts::unique_name() };
        self.stage.replace(Stage::Working { copy: copy.clone() });
        // An open transaction would hold locks that the committing shard may need.
        for destination in &mut ends.destinations {
            if destination.staging().is_none() {
                destination.abort().await;
            }
        }
        let mut planned = BTreeMap::new();
        for reader in Reader::of_pass(run, plan, &Vec::from_iter(0..plan.routes.len())) {
            let request = ReadRequest { portion: Portion::Part, ..reader.request()? };
            let splits =
                ends.sources[reader.source].plan(&request).await.map_err(|error| reader.add_store_context(error))?;
            planned.insert(reader.source, Planned { request, splits });
        }
        let shared = ends.sources.iter().map(|source| source.share()).collect::<Result<Vec<_>>>()?;
        let (plans, snapshots): (Vec<_>, Vec<_>) =
            shared.into_iter().map(|it| it.map(|it| (it.plan, it.snapshot)).unzip()).unzip();
        let division = match joined {
            Some(division) => division,
            None => self.divide(run, &copy, &planned, plans, &snapshots).await?,
        };
        let stamp = SyncColumns::new(&round.source_name, round.sync_time);
        let mut staging =
            Staging { run, plan, stores: &self.stores, stamp, notes: &round.notes, staged: &self.membership.staged };
        let mut done = None;
        loop {
            let index = match self.until(async || self.membership.claim(&copy, &snapshots, done.as_ref()).await).await?
            {
                Claim::Part(index) => index,
                Claim::Commit(manifests) => {
                    (run.log)(Event::Step(&format!("committing {} parts", manifests.len())));
                    for destination in &mut ends.destinations {
                        if destination.staging().is_none() {
                            destination.begin(round).await?;
                        }
                    }
                    return self.gather(round, &division, &planned, &manifests).await;
                }
                Claim::Outdated => bail!(started_again()),
            };
            let part = &division.parts[index];
            let manifest = staging.stage(part, planned.get(&part.source).ok_or_else(started_again)?, ends).await?;
            let name = parts::unique_name();
            self.stores[0].put(&name, serde_json::to_vec(&manifest)?.into()).await.context("cannot stage rows")?;
            (run.log)(Event::Step(&format!("staged part {} of {}", index + 1, division.parts.len())));
            done = Some((index, name));
        }
    }

    /// After a round that has failed. Gives the error to go by, as what another shard has done may be its cause.
    pub async fn release(&self, error: anyhow::Error) -> anyhow::Error {
        let stage = self.stage.take();
        let is_outdated = Error::is_outdated(&error);
        let copy = match stage {
            Stage::Dividing => None,
            Stage::Joining { snapshots, .. } => {
                self.tried.borrow_mut().extend(is_outdated.then_some(snapshots));
                None
            }
            Stage::Working { copy } => Some(copy),
        };
        match self.membership.release(copy.as_deref(), is_outdated).await.map(heed) {
            Ok(Err(others)) => others,
            Ok(Ok(Some(false))) if !is_outdated => anyhow::Error::from(started_again()).context(format!("{error:#}")),
            _ => error,
        }
    }

    async fn divide(
        &self,
        run: &Run<'_>,
        copy: &str,
        planned: &BTreeMap<usize, Planned>,
        plans: Vec<Option<String>>,
        snapshots: &[Option<String>],
    ) -> Result<Division> {
        self.stage.replace(Stage::Dividing);
        let splits = Vec::from_iter(planned.iter().map(|(source, planned)| (*source, planned.splits.as_slice())));
        let division = Division { plans, parts: division::divide(&splits, self.membership.shard.total as usize) };
        // Those of any earlier copy or attempt.
        parts::remove(&self.stores).await?;
        parts::create(&self.stores).await?;
        self.stores[0].put(copy, serde_json::to_vec(&division)?.into()).await.context("cannot stage rows")?;
        let has_snapshot = snapshots.iter().any(Option::is_some);
        let parts = vec![None; division.parts.len()];
        let published = Copy { id: copy.into(), started_at: Timestamp::now(), has_snapshot, parts, staged: [0; 2] };
        if !self.until(async || self.membership.publish(&published, snapshots).await).await? {
            bail!(started_again());
        }
        self.stage.replace(Stage::Working { copy: copy.into() });
        (run.log)(Event::Step(&format!("divided the work into {} parts", division.parts.len())));
        Ok(division)
    }

    async fn gather(
        &self,
        round: &Round,
        division: &Division,
        planned: &BTreeMap<usize, Planned>,
        manifests: &[String],
    ) -> Result<Gathered> {
        let mut gathered = Gathered { stores: self.stores.clone(), ..Gathered::default() };
        let mut reached: BTreeMap<usize, BTreeMap<String, Vec<String>>> = BTreeMap::new();
        for (part, name) in division.parts.iter().zip(manifests) {
            let manifest: Manifest = serde_json::from_slice(&parts::get(&*self.stores[0], name).await?)?;
            manifest
                .segments
                .into_iter()
                .for_each(|(route, segment)| gathered.segments.entry(route).or_default().push(segment));
            gathered.failures.extend(manifest.failures.into_iter().map(|(table, error)| ((part.source, table), error)));
            manifest.notes.into_iter().for_each(|note| round.notes.add(note));
            for (table, point) in manifest.reached {
                reached.entry(part.source).or_default().entry(table).or_default().push(point);
            }
        }
        for (source, planned) in planned {
            let (_, rest) = planned.separate(division.parts.iter().filter(|part| part.source == *source))?;
            gathered.rest.insert(*source, (rest, Portion::Rest(reached.remove(source).unwrap_or_default())));
        }
        Ok(gathered)
    }

    async fn until<T>(&self, ask: impl AsyncFn() -> Result<Answer<T>>) -> Result<T> {
        loop {
            match heed(ask().await?)? {
                Some(answer) => return Ok(answer),
                None => self.membership.pause().await,
            }
        }
    }
}
