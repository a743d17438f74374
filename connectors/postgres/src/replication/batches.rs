//! From the changes of the log to each table's batches of records, and which changes are passed over.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result};
use datakit_connector::{Message, changes::WOULD_LOSE_RECORDS};

use super::{
    copy::Copy,
    healing::ChangedKeys,
    outbox::Outbox,
    past::{Layout, Past},
    pgoutput::{Change, Relation},
    records::{self, Place, Positions, Records},
    tables::Followed,
    values::Format,
};
use crate::{connection::Connection, replication_connection::MALFORMED};

/// Of all tables together.
const BUFFERED_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Followed,
    /// It has a change that cannot be applied, and needs a new copy before any checkpoint.
    HasGap,
    /// The others go on without it.
    Failed,
}

struct Table {
    followed: Followed,
    records: Records,
    /// Transactions that committed before this have been sent by an earlier read.
    sent_until: u64,
    /// Transactions that committed before this are in its copy.
    copied_at: u64,
    /// While its copy waits for them.
    changed: Option<ChangedKeys>,
    /// While it has changes from before its copy to send.
    past: Option<Past>,
    /// It has never been copied, so an output has none of its records.
    is_new: bool,
    standing: Standing,
}

/// A relation whose changes from before a copy are sent.
struct PastLeaf {
    table: usize,
    layout: Option<Layout>,
}

pub struct Batches {
    tables: Vec<Table>,
    /// By oid: the index of its table, and its columns unless its changes cannot be applied.
    leaves: BTreeMap<u32, (usize, Option<Positions>)>,
    past_leaves: BTreeMap<u32, PastLeaf>,
    format: Format,
    allows_errors: bool,
    out: Outbox,
    buffered: usize,
    pub has_unsaved_rows: bool,
    /// Whether any table's standing is not [`Standing::Followed`].
    has_trouble: bool,
}

impl Batches {
    /// Changes are sent from `lsn`.
    pub fn new(followed: Vec<Followed>, lsn: u64, format: Format, allows_errors: bool, out: Outbox) -> Batches {
        let (mut tables, mut leaves) = (Vec::new(), BTreeMap::new());
        for (index, followed) in followed.into_iter().enumerate() {
            leaves.extend(followed.leaves.keys().map(|oid| (*oid, (index, None))));
            let records = Records::new(followed.schema_of_changes(false, lsn), format);
            let standing = Standing::Followed;
            tables.push(Table {
                followed,
                records,
                sent_until: lsn,
                changed: None,
                copied_at: 0,
                past: None,
                is_new: false,
                standing,
            });
        }
        Batches {
            tables,
            leaves,
            past_leaves: BTreeMap::new(),
            format,
            allows_errors,
            out,
            buffered: 0,
            has_unsaved_rows: false,
            has_trouble: false,
        }
    }

    /// `pending` has the tables whose changes from `lsn` up to the copy are to be sent, each with its leaves' oids.
    pub fn expect(&mut self, copy: &Copy, lsn: u64, pending: &BTreeMap<String, Vec<u32>>) {
        for (index, table) in self.tables.iter_mut().enumerate() {
            let name = &table.followed.request.name;
            if !copy.tables.contains(name) {
                continue;
            }
            table.copied_at = copy.lsn;
            table.is_new = !pending.contains_key(name);
            if let Some(oids) = pending.get(name) {
                table.past = Some(Past::new(lsn));
                self.past_leaves.extend(oids.iter().map(|oid| (*oid, PastLeaf { table: index, layout: None })));
            }
        }
    }

    /// By table, `joined` has the position of a copy that has been made aside, and `resumed` that of the rows which its
    /// copy goes on from.
    pub fn look_back(&mut self, joined: &BTreeMap<String, u64>, resumed: &BTreeMap<String, u64>) {
        for table in &mut self.tables {
            let name = &table.followed.request.name;
            table.sent_until = joined.get(name).copied().unwrap_or(table.sent_until);
            table.changed = resumed.get(name).map(|lsn| ChangedKeys::since(*lsn));
        }
    }

    /// Whether the log has to be read up to the copy before that is sent.
    pub fn defers_copy(&self) -> bool {
        self.has_past() || self.tables.iter().any(|table| table.changed.is_some())
    }

    /// Whether some changes have to come before the copy.
    pub fn has_past(&self) -> bool {
        !self.past_leaves.is_empty()
    }

    pub fn followed(&self) -> Vec<&Followed> {
        self.tables.iter().map(|table| &table.followed).collect()
    }

    pub fn names(&self, standing: Standing) -> Vec<String> {
        if !self.has_trouble && standing != Standing::Followed {
            return Vec::new();
        }
        self.tables.iter().filter(|it| it.standing == standing).map(|it| it.followed.request.name.clone()).collect()
    }

    pub async fn send_copy(&mut self, copy: Copy) -> Result<()> {
        self.flush_all().await?;
        self.past_leaves.clear();
        let changed = self
            .tables
            .iter_mut()
            .filter_map(|it| Some((it.followed.request.name.clone(), it.changed.take()?)))
            .collect();
        let mut failures = copy.send(&self.followed(), changed, &self.out).await?;
        for index in 0..self.tables.len() {
            if let Some(error) = failures.remove(&self.tables[index].followed.request.name) {
                self.give_up(index, anyhow::Error::msg(error)).await?;
            }
            let table = &mut self.tables[index];
            table.is_new = false;
            if table.past.take().is_some() {
                table.records = Records::new(table.followed.schema_of_changes(false, table.copied_at), self.format);
            }
        }
        self.has_unsaved_rows = true;
        Ok(())
    }

    /// The changes of that relation that follow are as it says.
    pub async fn learn(&mut self, relation: &Relation, connection: &Connection) -> Result<()> {
        if let Some((index, positions)) = self.leaves.get_mut(&relation.oid) {
            let followed = &self.tables[*index].followed;
            *positions = followed.can_apply(relation).then(|| records::positions(&followed.schema, relation));
        }
        if let Some(leaf) = self.past_leaves.get_mut(&relation.oid)
            && let Table { followed, past: Some(past), .. } = &mut self.tables[leaf.table]
        {
            leaf.layout = Some(past.layout(connection, followed, relation).await?);
        }
        Ok(())
    }

    pub async fn record(&mut self, oid: u32, change: Change<'_>, place: &mut Place) -> Result<()> {
        if self.past_leaves.get(&oid).is_some_and(|leaf| place.lsn >= self.tables[leaf.table].sent_until) {
            Box::pin(self.record_past(oid, change.clone(), place)).await?;
        }
        let Some((index, positions)) = self.leaves.get(&oid) else { return Ok(()) };
        let index = *index;
        let table = &mut self.tables[index];
        if let Some(changed) = table.changed.as_mut().filter(|changed| place.lsn >= changed.since) {
            changed.add(&table.followed, positions.as_ref(), &change);
        }
        if place.lsn < table.copied_at.max(table.sent_until) || table.standing != Standing::Followed {
            return Ok(());
        }
        let is_of_use = |positions: &&Positions| {
            table.followed.can_record(&change) && !table.followed.lacks_indispensable(&change, positions)
        };
        let Some(positions) = positions.as_ref().filter(is_of_use) else {
            table.standing = Standing::HasGap;
            self.has_trouble = true;
            return Ok(());
        };
        let before = table.records.bytes;
        let pushed = table.records.push_change(place, positions, change);
        self.buffered += table.records.bytes - before;
        self.has_unsaved_rows = true;
        if pushed.is_err() || table.records.is_full() || self.buffered >= BUFFERED_BYTES {
            Box::pin(self.settle(index, pushed)).await?;
        }
        Ok(())
    }

    async fn record_past(&mut self, oid: u32, change: Change<'_>, place: &mut Place) -> Result<()> {
        let index = self.past_leaves[&oid].table;
        // The truncate that starts the copy stands for that of a partition.
        if !self.tables[index].followed.can_record(&change) {
            return Ok(());
        }
        let schema = self.past_leaves[&oid].layout.as_ref().context(MALFORMED)?.schema.clone();
        if !Arc::ptr_eq(&schema, &self.tables[index].records.schema) {
            self.flush(index).await?;
            self.tables[index].records = Records::new(schema, self.format);
        }
        let positions = &self.past_leaves[&oid].layout.as_ref().context(MALFORMED)?.positions;
        let records = &mut self.tables[index].records;
        let before = records.bytes;
        let pushed = records.push_change(place, positions, change);
        self.buffered += records.bytes - before;
        self.settle(index, pushed).await
    }

    /// After a change has been pushed.
    async fn settle(&mut self, index: usize, pushed: Result<()>) -> Result<()> {
        if let Err(error) = pushed {
            let error = error.context(format!("table {:?}", self.tables[index].followed.request.name));
            return self.give_up(index, error).await;
        }
        if self.tables[index].records.is_full() {
            self.flush(index).await?;
        }
        if self.buffered >= BUFFERED_BYTES {
            self.flush_all().await?;
        }
        Ok(())
    }

    async fn flush(&mut self, index: usize) -> Result<()> {
        let Table { followed, records, .. } = &mut self.tables[index];
        self.buffered -= records.bytes;
        let finished = records.finish().with_context(|| format!("table {:?}", followed.request.name));
        match finished {
            Ok(Some(batch)) => self.out.send(Message::Rows(batch)).await,
            Ok(None) => Ok(()),
            Err(error) => self.give_up(index, error).await,
        }
    }

    pub async fn flush_all(&mut self) -> Result<()> {
        for index in 0..self.tables.len() {
            self.flush(index).await?;
        }
        Ok(())
    }

    /// Fails, unless the others may go on without the table.
    async fn give_up(&mut self, index: usize, error: anyhow::Error) -> Result<()> {
        let table = &mut self.tables[index];
        if !self.allows_errors {
            return Err(error);
        }
        if table.followed.request.keeps_history && !table.is_new {
            return Err(error.context(WOULD_LOSE_RECORDS));
        }
        self.buffered -= table.records.bytes;
        table.records = Records::new(table.records.schema.clone(), self.format);
        table.standing = Standing::Failed;
        self.has_trouble = true;
        let failure = Message::Failed { table: table.followed.request.name.clone(), error: format!("{error:#}") };
        self.out.send(failure).await
    }
}
