//! Takes a round through its passes, from one commit to the next.
//!
//! A batch run commits at its end. A stream also does at a log's checkpoints, or by the clock. A shard that cannot
//! share a commit makes its own, and the last one to end then commits the deletes of all.

use anyhow::{Result, ensure};
use datakit_connector::Source;

use super::{
    Run,
    pass::{Pass, Pause},
    plan::Plan,
    stale_agreement,
    writers::{DestinationWriters, Due},
};
use crate::{Event, Stop};

pub struct Copier<'a> {
    run: &'a Run<'a>,
    plan: &'a Plan,
    phase: Phase<'a>,
    passes_begun: usize,
}

enum Phase<'a> {
    BetweenPasses,
    Reading(Box<Pass<'a>>),
    /// This shard's rows are committed.
    AwaitingShards,
    Done,
}

impl<'a> Copier<'a> {
    pub fn new(run: &'a Run<'a>, plan: &'a Plan) -> Copier<'a> {
        Copier { run, plan, phase: Phase::BetweenPasses, passes_begun: 0 }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }

    /// None if the round ends with nothing more to commit.
    pub async fn copy_until_commit(
        &mut self,
        sources: &mut [Box<dyn Source>],
        writers: &mut DestinationWriters<'_>,
    ) -> Result<Option<Due>> {
        let Copier { run, plan, .. } = *self;
        loop {
            match &mut self.phase {
                Phase::BetweenPasses if self.passes_begun == plan.passes.len() => {
                    writers.judge_counts()?;
                    end(sources).await;
                    let (phase, due) = match run.shard {
                        Some(_) => (Phase::AwaitingShards, Due::Shard),
                        None => (Phase::Done, Due::End { stale_before: writers.round.sync_time }),
                    };
                    self.phase = phase;
                    return Ok(Some(due));
                }
                Phase::BetweenPasses => {
                    let routes = &plan.passes[self.passes_begun];
                    self.passes_begun += 1;
                    let step =
                        format!("pass {} of {}: {}", self.passes_begun, plan.passes.len(), plan.describe(routes));
                    (run.log)(Event::Step(&step));
                    self.phase = Phase::Reading(Pass::start(run, plan, routes, sources, writers).await?.into());
                }
                Phase::Reading(pass) => {
                    if pass.copy(writers).await? == Pause::Flush || self.end_pass(sources, writers).await? {
                        return Ok(Some(Due::Flush));
                    }
                }
                Phase::AwaitingShards => {
                    self.phase = Phase::Done;
                    let agreed = stale_agreement::stale_before(run, plan, writers).await?;
                    return Ok(agreed.map(|stale_before| Due::End { stale_before }));
                }
                Phase::Done => return Ok(None),
            }
        }
    }

    /// Keeps the reads that are under way going.
    pub async fn during<T>(&mut self, work: impl Future<Output = T>) -> T {
        match &mut self.phase {
            Phase::Reading(pass) => pass.arrivals.during(work).await,
            _ => work.await,
        }
    }

    /// Says whether a stream commits here.
    async fn end_pass(
        &mut self,
        sources: &mut [Box<dyn Source>],
        writers: &mut DestinationWriters<'_>,
    ) -> Result<bool> {
        let is_cut_short = self.run.stop.is_requested();
        ensure!(self.run.spec.streaming || !is_cut_short, Stop::TOO_EARLY);
        self.phase = if is_cut_short { Phase::Done } else { Phase::BetweenPasses };
        if is_cut_short {
            end(sources).await;
        } else if self.passes_begun == self.plan.passes.len() {
            return Ok(false);
        }
        // A log that is cut short may be in the middle of a transaction.
        let commits = self.run.spec.streaming
            && !self.plan.reads_log
            && (writers.round.flushes || writers.transactional().is_empty());
        if !commits {
            writers.flush_plugins().await?;
        }
        Ok(commits)
    }
}

/// An open snapshot would hold up the source's vacuum, and a migration if it is the destination too.
async fn end(sources: &mut [Box<dyn Source>]) {
    for source in sources {
        source.end().await;
    }
}
