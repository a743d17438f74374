//! One shard's dealings with the ledger: entering, staying alive, taking tasks, and leaving.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use datakit_api::run_report::RunReport;
use datakit_connector::{Shard, progress::note_movement, state::StateStore};
use jiff::Timestamp;
use tokio::time::sleep;

use super::ledger::{Attempt, Copy, Ledger, Member, Task};
use crate::{Progress, sync::parts::unique_name};

/// Between heartbeats. Many shards beat more slowly, as all write the one entry.
const LEAST_BEAT: Duration = Duration::from_secs(2);
const BEAT_PER_SHARD: Duration = Duration::from_millis(250);
const BEATS_PER_LEASE: u32 = 6;
const POLLS_PER_BEAT: u32 = 4;

pub struct Membership {
    ledger: Ledger,
    attempt: String,
    id: String,
    pub shard: Shard,
    beat: Duration,
    /// The rows and the bytes of this shard's part so far.
    pub staged: [AtomicU64; 2],
}

/// What a shard finds when it asks the ledger.
pub enum Answer<T> {
    Go(T),
    Wait,
    Committed(Box<RunReport>),
    Failed(String),
}

/// How a shard starts a round.
pub enum Start {
    /// It takes the snapshot, and divides the splits.
    Divide,
    Join {
        copy: String,
        snapshots: Vec<Option<String>>,
    },
}

pub enum Claim {
    Part(usize),
    /// With the names of all the manifests.
    Commit(Vec<String>),
    /// The copy has started again.
    Outdated,
}

impl Membership {
    pub fn new(store: Arc<dyn StateStore>, table: String, attempt: String, shard: Shard) -> Membership {
        let beat = LEAST_BEAT.max(BEAT_PER_SHARD * shard.total);
        let ledger = Ledger::new(store, table, beat * BEATS_PER_LEASE);
        Membership { ledger, attempt, id: unique_name(), shard, beat, staged: Default::default() }
    }

    /// It waits while another attempt has members.
    pub async fn enter(&self) -> Result<Answer<()>> {
        self.ledger
            .update(|state| {
                if state.attempt.id != self.attempt
                    && state.attempt.members.is_empty()
                    && state.report_of(&self.attempt).is_none()
                {
                    state.attempt = Attempt { id: self.attempt.clone(), ..Attempt::default() };
                }
                // Kubernetes makes a shard's pod again only once the first has ended.
                if state.attempt.id == self.attempt {
                    state.attempt.members.retain(|id, member| member.shard != self.shard.number || *id == self.id);
                }
            })
            .await?;
        self.ask(|_| Some(())).await
    }

    /// `tried` has the snapshots that this shard could not take over.
    pub async fn start(&self, tried: &BTreeSet<Vec<Option<String>>>) -> Result<Answer<Start>> {
        self.ask(|attempt| {
            if attempt.holder(Task::Commit).is_some() {
                return None;
            }
            let offered = Vec::from_iter(attempt.members.values().filter_map(|member| member.snapshots.clone()));
            match &attempt.copy {
                Some(copy) if !copy.has_snapshot => {
                    return Some(Start::Join { copy: copy.id.clone(), snapshots: Vec::new() });
                }
                Some(copy) if !offered.is_empty() => {
                    let snapshots = offered.into_iter().find(|snapshots| !tried.contains(snapshots))?;
                    return Some(Start::Join { copy: copy.id.clone(), snapshots });
                }
                Some(_) => attempt.drop_copy(),
                None => {}
            }
            self.take(attempt, Task::Divide).then_some(Start::Divide)
        })
        .await
    }

    /// False if another shard has taken over meanwhile.
    pub async fn publish(&self, copy: &Copy, snapshots: &[Option<String>]) -> Result<Answer<bool>> {
        self.ask(|attempt| {
            if attempt.copy.is_none() && attempt.holder(Task::Divide) == Some(&self.id) {
                attempt.copy = Some(copy.clone());
                self.me(attempt).task = None;
                self.me(attempt).snapshots = Some(snapshots.into());
            }
            Some(attempt.copy.as_ref().is_some_and(|it| it.id == copy.id))
        })
        .await
    }

    /// `done` is the part that this shard has just staged, and the name of its manifest.
    pub async fn claim(
        &self,
        copy: &str,
        snapshots: &[Option<String>],
        done: Option<&(usize, String)>,
    ) -> Result<Answer<Claim>> {
        let staged = self.staged.each_ref().map(|count| count.swap(0, Relaxed));
        self.ask(|attempt| {
            let Some(copy) = attempt.copy.as_mut().filter(|it| it.id == copy) else { return Some(Claim::Outdated) };
            // Of two that have staged one part, the first counts.
            if let Some((index, manifest)) = done.filter(|(index, _)| copy.parts[*index].is_none()) {
                copy.parts[*index] = Some(manifest.clone());
                copy.staged = [0, 1].map(|it| copy.staged[it] + staged[it]);
            }
            let parts = copy.parts.clone();
            let me = self.me(attempt);
            me.task.take_if(|task| *task != Task::Commit);
            me.staged = [0; 2];
            me.snapshots = Some(snapshots.into());
            if let Some(manifests) = parts.iter().cloned().collect() {
                attempt.committers += u32::from(attempt.holder(Task::Commit).is_none());
                return self.take(attempt, Task::Commit).then_some(Claim::Commit(manifests));
            }
            (0..parts.len())
                .find(|index| parts[*index].is_none() && self.take(attempt, Task::Part(*index)))
                .map(Claim::Part)
        })
        .await
    }

    /// After a round on `copy` has failed. Says whether that is still the run's, which it is not once it `is_outdated`.
    pub async fn release(&self, copy: Option<&str>, is_outdated: bool) -> Result<Answer<bool>> {
        self.staged.iter().for_each(|count| count.store(0, Relaxed));
        self.ask(|attempt| {
            let me = self.me(attempt);
            *me = Member { shard: me.shard, beats: me.beats, ..Member::default() };
            let is_current = attempt.copy.as_ref().is_some_and(|it| Some(it.id.as_str()) == copy);
            if is_current && is_outdated && attempt.holder(Task::Commit).is_none() {
                attempt.drop_copy();
            }
            Some(is_current || copy.is_none())
        })
        .await
    }

    /// Gives the report that counts.
    pub async fn record_commit(&self, report: &RunReport) -> Result<RunReport> {
        self.ledger
            .update(|state| {
                let mut report = report.clone();
                // An earlier one may have committed new rows, and died before it could say so.
                if state.attempt.committers > 1 {
                    report.outputs.iter_mut().for_each(|output| _ = output.1.get_or_insert(0));
                    report.fingerprint.get_or_insert(0);
                }
                state.add_report(&self.attempt, &report);
                if state.attempt.id == self.attempt {
                    state.attempt.drop_copy();
                }
                state.report_of(&self.attempt).cloned().unwrap_or(report)
            })
            .await
    }

    /// The others then end too. False if the ledger is another attempt's.
    pub async fn fail(&self, failure: &str) -> Result<bool> {
        self.ledger
            .update(|state| {
                let is_ours = state.attempt.id == self.attempt;
                if is_ours {
                    state.attempt.failure.get_or_insert_with(|| failure.into());
                }
                is_ours
            })
            .await
    }

    pub async fn leave(&self) -> Result<()> {
        self.ledger.update(|state| _ = state.attempt.members.remove(&self.id)).await
    }

    /// Waits for the time of the next heartbeat, and sends it. Gives the run's progress while parts are being staged.
    pub async fn beat(&self) -> Result<Option<Progress>> {
        sleep(self.beat).await;
        self.ledger
            .update(|state| {
                let attempt = &mut state.attempt;
                let me = attempt.members.get_mut(&self.id)?;
                me.beats += 1;
                me.staged = self.staged.each_ref().map(|count| count.load(Relaxed));
                let copy = attempt.copy.as_ref().filter(|copy| copy.parts.contains(&None))?;
                let [rows, bytes] = [0, 1]
                    .map(|it| copy.staged[it] + attempt.members.values().map(|member| member.staged[it]).sum::<u64>());
                let done = copy.parts.iter().flatten().count() as f64;
                // The parts that are under way count as those that are done have.
                let fraction = (copy.staged[0] > 0)
                    .then(|| (done / copy.parts.len() as f64 * rows as f64 / copy.staged[0] as f64).min(0.99));
                Some(Progress {
                    rows,
                    bytes,
                    elapsed: Timestamp::now().duration_since(copy.started_at).unsigned_abs(),
                    fraction,
                    lag: None,
                })
            })
            .await
    }

    pub async fn pause(&self) {
        sleep(self.beat / POLLS_PER_BEAT).await
    }

    fn me<'a>(&self, attempt: &'a mut Attempt) -> &'a mut Member {
        attempt
            .members
            .entry(self.id.clone())
            .or_insert_with(|| Member { shard: self.shard.number, ..Member::default() })
    }

    /// False if another member has it.
    fn take(&self, attempt: &mut Attempt, task: Task) -> bool {
        let is_free = attempt.holder(task).is_none_or(|holder| *holder == self.id);
        if is_free {
            self.me(attempt).task = Some(task);
        }
        is_free
    }

    async fn ask<T>(&self, question: impl Fn(&mut Attempt) -> Option<T>) -> Result<Answer<T>> {
        self.ledger
            .update(|state| {
                // One that has a task fails the run by itself if it stalls.
                if state.attempt.members.iter().any(|(id, member)| *id != self.id && member.task.is_some()) {
                    note_movement();
                }
                if let Some(report) = state.report_of(&self.attempt) {
                    return Answer::Committed(report.clone().into());
                }
                let attempt = &mut state.attempt;
                match &attempt.failure {
                    _ if attempt.id != self.attempt => Answer::Wait,
                    Some(failure) => Answer::Failed(failure.clone()),
                    None => {
                        self.me(attempt);
                        question(attempt).map_or(Answer::Wait, Answer::Go)
                    }
                }
            })
            .await
    }
}
