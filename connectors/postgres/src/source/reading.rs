//! Several connections read the chunks, and the rows come out in the order of the chunks, which is that of the table.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow};
use arrow_array::RecordBatch;
use async_trait::async_trait;
use datakit_connector::{Error, Message, ReadRequest, Reading, limits, progress::Gauge};
use tokio::{
    sync::{Mutex, mpsc},
    task::JoinSet,
};

use super::{chunks::TablePlan, decode::Decoder, ranges::CHUNK_BYTES, snapshot::Snapshot};
use crate::{connection::Connection, select::Rows};

/// Batches are sent in these units, so that a few very large ones count as many.
const CHUNK_UNITS: usize = 2 * CHUNK_BYTES as usize / limits::BATCH_BYTES;

enum Step {
    Say(Message),
    /// The rows of the next chunk, and its weight.
    Rows(String, u64),
    /// Likewise, and they are keys that have changed.
    Superseded(String),
    Fail(String, anyhow::Error),
    /// What is so of the table unless it has failed, such as its cursor.
    Save(String, Message),
}

enum Piece {
    Rows(RecordBatch),
    /// Takes up room in the queue.
    Weight,
    /// A queue that closes without this has lost rows.
    End(Result<()>),
}

pub struct ParallelRead {
    snapshot: Arc<Snapshot>,
    steps: VecDeque<Step>,
    chunks: mpsc::Receiver<mpsc::Receiver<Piece>>,
    current: Option<mpsc::Receiver<Piece>>,
    allows_errors: bool,
    readers: JoinSet<()>,
    gauge: Gauge,
}

struct Work {
    pending: VecDeque<(Arc<TablePlan>, usize)>,
    /// Its capacity is how far the readers may be ahead.
    started: mpsc::Sender<mpsc::Receiver<Piece>>,
}

pub fn start(
    snapshot: Arc<Snapshot>,
    tables: Vec<(String, Result<TablePlan, String>)>,
    readers: usize,
    request: &ReadRequest,
) -> ParallelRead {
    let allows_errors = request.allows_errors;
    let gauge = request.gauge.clone();
    let (mut steps, mut pending) = (VecDeque::new(), VecDeque::new());
    for (name, plan) in tables {
        match plan.map(Arc::new) {
            Ok(plan) => {
                steps.extend(plan.notes.iter().map(|note| Step::Say(Message::Note(note.clone()))));
                steps.push_back(Step::Say(Message::Table(plan.schema.clone())));
                let goes_on = plan.superseded.is_some();
                if goes_on || !plan.points.is_empty() {
                    steps.push_back(Step::Say(Message::Resumable { table: name.clone(), goes_on }));
                }
                if let Some(keys) = &plan.superseded {
                    steps.push_back(Step::Superseded(name.clone()));
                    pending.push_back((keys.clone(), 0));
                }
                for index in 0..plan.queries.len() {
                    gauge.expect(plan.weight);
                    steps.push_back(Step::Rows(name.clone(), plan.weight));
                    let reached = plan
                        .points
                        .get(&index)
                        .map(|point| Message::Reached { table: name.clone(), point: point.clone() });
                    steps.extend(reached.map(|message| Step::Save(name.clone(), message)));
                }
                steps.extend(plan.cursor.clone().map(|cursor| Step::Save(name.clone(), Message::Checkpoint(cursor))));
                steps.push_back(Step::Say(Message::End(name)));
                pending.extend((0..plan.queries.len()).map(|index| (plan.clone(), index)));
            }
            Err(error) => steps.push_back(Step::Fail(name, anyhow!(error))),
        }
    }
    let readers = readers.min(snapshot.lock_room);
    let (count, (started, chunks)) = (readers.min(pending.len()), mpsc::channel(readers.max(2) - 1));
    let (work, mut readers) = (Arc::new(Mutex::new(Work { pending, started })), JoinSet::new());
    for index in 0..count {
        let (snapshot, work) = (snapshot.clone(), work.clone());
        readers.spawn(async move {
            if index == 0 {
                read_chunks(&snapshot, &snapshot.leader, &work, allows_errors).await;
            } else if let Ok(helper) = snapshot.join().await {
                // With no connection or lock to be had, the others do this one's share.
                read_chunks(&snapshot, &helper, &work, allows_errors).await;
                drop(helper.run("ROLLBACK").await);
                helper.close().await;
            }
        });
    }
    ParallelRead { snapshot, steps, chunks, current: None, allows_errors, readers, gauge }
}

#[async_trait]
impl Reading for ParallelRead {
    async fn next(&mut self) -> Result<Option<Message>> {
        loop {
            let failure = match self.steps.front() {
                // Helpers get a moment to say goodbye. One that is still waiting to connect is cut off.
                None => {
                    let goodbyes = async { while self.readers.join_next().await.is_some() {} };
                    drop(tokio::time::timeout(Duration::from_millis(100), goodbyes).await);
                    self.readers.shutdown().await;
                    return Ok(None);
                }
                Some(Step::Rows(..) | Step::Superseded(_)) => match self.piece().await {
                    Piece::Rows(keys) if matches!(self.steps.front(), Some(Step::Superseded(_))) => {
                        return Ok(Some(Message::Superseded(keys)));
                    }
                    Piece::Rows(batch) => return Ok(Some(Message::Rows(batch))),
                    Piece::Weight => continue,
                    Piece::End(outcome) => outcome.err(),
                },
                Some(_) => None,
            };
            self.current = None;
            match (self.steps.pop_front(), failure) {
                (Some(Step::Say(message) | Step::Save(_, message)), _) => return Ok(Some(message)),
                (Some(Step::Rows(_, weight)), None) => self.gauge.advance(weight),
                (Some(Step::Fail(table, error)), _)
                | (Some(Step::Rows(table, _) | Step::Superseded(table)), Some(error)) => {
                    self.steps.retain(|step| !matches!(step, Step::Save(of, _) if *of == table));
                    return self.fail(table, error);
                }
                _ => {}
            }
        }
    }
}

impl ParallelRead {
    async fn piece(&mut self) -> Piece {
        if self.current.is_none() {
            self.current = self.chunks.recv().await;
        }
        let piece = if let Some(current) = &mut self.current { current.recv().await } else { None };
        piece.unwrap_or_else(|| Piece::End(Err(anyhow!("a reader ended before its rows did"))))
    }

    fn fail(&self, table: String, error: anyhow::Error) -> Result<Option<Message>> {
        let error = self.snapshot.explain(error).context(format!("table {table:?}"));
        if !self.allows_errors || Error::is_transient(&error) || self.snapshot.leader.is_closed() {
            return Err(error);
        }
        Ok(Some(Message::Failed { table, error: format!("{error:#}") }))
    }
}

async fn read_chunks(snapshot: &Snapshot, connection: &Connection, work: &Mutex<Work>, allows_errors: bool) {
    // An error would otherwise end the transaction, and with it the snapshot.
    let has_savepoints = allows_errors || snapshot.is_short_of_locks();
    loop {
        let (sender, receiver) = mpsc::channel(CHUNK_UNITS);
        let (plan, index) = {
            let mut work = work.lock().await;
            let Some(chunk) = work.pending.pop_front() else { return };
            let Ok(()) = work.started.send(receiver).await else { return };
            chunk
        };
        let outcome = async {
            if has_savepoints {
                connection.run("SAVEPOINT chunk").await?;
            }
            let (rows, copied) = match connection.select(&plan.queries[index]).await {
                Ok(mut rows) => {
                    let copied = copy(&mut rows, &plan, &sender).await;
                    (Some(rows), copied)
                }
                Err(error) => (None, Err(error)),
            };
            if has_savepoints && (allows_errors || copied.is_ok()) {
                if let Some(rows) = rows {
                    rows.discard().await;
                }
                connection.run("ROLLBACK TO chunk; RELEASE chunk").await?;
            }
            copied
        };
        let outcome = outcome.await;
        let is_last = outcome.is_err() && (!allows_errors || connection.is_closed());
        if sender.send(Piece::End(outcome)).await.is_err() || is_last {
            return;
        }
    }
}

async fn copy(rows: &mut Rows<'_>, plan: &TablePlan, out: &mpsc::Sender<Piece>) -> Result<()> {
    let mut decoder = Decoder::new(plan.schema.clone(), &plan.forms);
    let send = async |decoder: &mut Decoder| {
        let weights = (1..decoder.bytes() / limits::BATCH_BYTES).map(|_| Piece::Weight);
        for piece in decoder.finish()?.map(Piece::Rows).into_iter().chain(weights) {
            out.send(piece).await.ok().context("the rows are no longer wanted")?;
        }
        anyhow::Ok(())
    };
    while let Some(row) = rows.next().await? {
        decoder.push(row)?;
        if decoder.is_full() {
            send(&mut decoder).await?;
        }
    }
    send(&mut decoder).await
}
