//! Where each step of the log goes: into a table's records, or nowhere as a copy has it or is due.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::Result;
use datakit_connector::{
    Error, Message,
    changes::{self, Place},
};

use super::{
    events::{Name, Rows},
    followed::{self, Followed},
    log::Step,
    records::Records,
};
use crate::{connection::Connection, outbox::Outbox, source::tolerate};

/// Of all tables together.
const BUFFERED_BYTES: usize = 8 << 20;

pub enum Standing {
    Followed(Box<Records>),
    /// Its changes are in the copy that is to come.
    Awaited,
    /// Likewise, but an output keeps every change.
    Pending(Box<Pending>),
    /// It needs a new copy before any checkpoint, for this reason.
    HasGap(String),
    /// The others go on without it.
    Failed,
}

/// The changes from before a copy. The columns are known up to its first redefinition, and from its last.
pub struct Pending {
    pub records: Option<Records>,
    /// For after the last.
    pub last: Option<Records>,
    pub redefinitions: usize,
    /// The transactions that were partly rolled back.
    pub undone: Arc<BTreeSet<i64>>,
    pub has_missed: bool,
}

pub struct Table {
    pub followed: Followed,
    pub standing: Standing,
    /// The last transaction that it had rows in.
    touched: i64,
}

impl Table {
    fn records(&mut self) -> Option<&mut Records> {
        match &mut self.standing {
            Standing::Followed(records) => Some(records),
            Standing::Pending(pending) => pending.records.as_mut(),
            _ => None,
        }
    }

    /// The log lacks some of its changes.
    fn miss(&mut self, why: &str) {
        match &mut self.standing {
            Standing::Followed(_) => self.standing = Standing::HasGap(why.into()),
            Standing::Pending(pending) => pending.has_missed = true,
            _ => {}
        }
    }
}

pub struct Tables {
    pub all: Vec<Table>,
    /// By a name in the log: the tables that it is, or cascades to.
    concerned: BTreeMap<Name, Arc<[usize]>>,
    /// It is in no transaction.
    pub connection: Connection,
    pub out: Outbox,
    pub allows_errors: bool,
    buffered: usize,
    pub has_unsaved_rows: bool,
    /// Some table may have a gap.
    pub has_trouble: bool,
}

impl Tables {
    pub fn new(all: Vec<(Followed, Standing)>, connection: Connection, out: Outbox, allows_errors: bool) -> Tables {
        let all = all.into_iter().map(|(followed, standing)| Table { followed, standing, touched: 0 }).collect();
        let concerned = BTreeMap::new();
        Tables {
            all,
            concerned,
            connection,
            out,
            allows_errors,
            buffered: 0,
            has_unsaved_rows: false,
            has_trouble: false,
        }
    }

    pub async fn take_in(&mut self, step: &Step, place: &mut Place) -> Result<()> {
        if let Step::Rows(rows) = step {
            for index in self.concerned_by(&rows.table.name).iter() {
                self.take_rows(*index, rows, place).await?;
            }
            return Ok(());
        }
        self.has_trouble = true;
        for index in 0..self.all.len() {
            let table = &mut self.all[index];
            match (step, &table.standing) {
                (Step::Statement(effect), Standing::Pending(_)) if table.followed.is_redefined_by(effect) => {
                    self.flush(index).await?;
                    if let Standing::Pending(pending) = &mut self.all[index].standing {
                        pending.redefinitions = pending.redefinitions.saturating_sub(1);
                        pending.records = pending.last.take_if(|_| pending.redefinitions == 0);
                    }
                }
                (Step::Statement(effect), _) if table.followed.is_truncated_by(effect) => {
                    table.records().map_or(Ok(()), |records| records.push_truncate(place))?;
                    self.has_unsaved_rows = true;
                }
                (Step::Undone, _) if table.touched == place.number => {
                    table.miss("the log has rows of it that were rolled back")
                }
                _ => table.followed.gap_in(step).into_iter().for_each(|why| table.miss(why)),
            }
        }
        Ok(())
    }

    fn concerned_by(&mut self, name: &Name) -> Arc<[usize]> {
        if let Some(known) = self.concerned.get(name) {
            return known.clone();
        }
        let is_concerned = |it: &Followed| it.is_named(name) || it.triggers_in(name).is_some();
        let found = (0..self.all.len()).filter(|index| is_concerned(&self.all[*index].followed)).collect();
        self.concerned.entry(name.clone()).or_insert(found).clone()
    }

    async fn take_rows(&mut self, index: usize, rows: &Rows, place: &mut Place) -> Result<()> {
        let (table, name) = (&mut self.all[index], &rows.table.name);
        if let Some(triggers) = table.followed.triggers_in(name)
            && followed::may_cascade(triggers, rows)?
        {
            table.miss(&format!("a change to {} may have cascaded to it, which the log would not show", name.1));
            self.has_trouble = true;
        }
        if !table.followed.is_named(name) {
            return Ok(());
        }
        table.touched = place.number;
        let is_undone = matches!(&table.standing, Standing::Pending(pending) if pending.undone.contains(&place.number));
        let Some(records) = table.records().filter(|_| !is_undone) else {
            table.miss("");
            return Ok(());
        };
        if let Some(why) = records.obstacle(rows, self.connection.is_mariadb) {
            table.miss(why);
            self.has_trouble = true;
            return Ok(());
        }
        let before = records.bytes();
        let pushed = records.push_rows(rows, place);
        self.buffered += records.bytes() - before;
        self.has_unsaved_rows = true;
        match pushed {
            Err(error) => self.stumble(index, error)?,
            Ok(()) if records.is_due() => self.flush(index).await?,
            Ok(()) if self.buffered >= BUFFERED_BYTES => self.flush_all().await?,
            Ok(()) => {}
        }
        Ok(())
    }

    async fn flush(&mut self, index: usize) -> Result<()> {
        let Some(records) = self.all[index].records() else { return Ok(()) };
        self.buffered = self.buffered.saturating_sub(records.bytes());
        match records.finish(&mut self.connection).await {
            Ok(Some(batch)) => self.out.send(Message::Rows(batch)).await,
            Ok(None) => Ok(()),
            Err(error) => self.stumble(index, error),
        }
    }

    pub async fn flush_all(&mut self) -> Result<()> {
        for index in 0..self.all.len() {
            self.flush(index).await?;
        }
        self.buffered = 0;
        Ok(())
    }

    /// The value may have been corrected since, and a new copy fails by it only if it has not.
    fn stumble(&mut self, index: usize, error: anyhow::Error) -> Result<()> {
        let table = &mut self.all[index];
        if matches!(table.standing, Standing::Pending(_)) || Error::is_transient(&error) {
            let name = &table.followed.request.name;
            return Err(error.context(format!(
                "table {name:?} has pending change records that cannot be read; {}",
                changes::TO_GO_ON
            )));
        }
        table.miss(&format!("a change cannot be read: {error:#}"));
        self.has_trouble = true;
        Ok(())
    }

    /// Fails, unless the others may go on without the table.
    pub async fn give_up(&mut self, index: usize, error: anyhow::Error) -> Result<()> {
        let table = &mut self.all[index];
        let name = table.followed.request.name.clone();
        let error = tolerate(error, &name, self.allows_errors)?;
        anyhow::ensure!(!matches!(table.standing, Standing::Pending(_)), "{}: {error}", changes::WOULD_LOSE_RECORDS);
        table.standing = Standing::Failed;
        self.out.send(Message::Failed { table: name, error }).await
    }
}
