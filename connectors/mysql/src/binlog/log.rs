//! From events to what committed transactions did, with the position kept as it goes.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use anyhow::{Context, Result};
use datakit_connector::progress;

use super::{
    dump::{Dump, Event, FORMAT_DESCRIPTION},
    events::{self, Name, Rows, TableMap},
    position::Position,
    statements::{self, Effect, Statement},
};
use crate::input::{Input, MALFORMED};

/// Of all XA transactions that have yet to commit. Past it, only the names of their tables are kept.
const MOST_HELD_BYTES: usize = 32 << 20;

pub enum Step {
    Rows(Rows),
    Statement(Effect),
    /// Some of the rows that this transaction has had so far were rolled back.
    Undone,
    /// These tables, or with none any table, have changed in a way that the log does not show here. It says why.
    Unseen(Option<BTreeSet<Name>>, &'static str),
    /// No transaction is under way, and the position is that of all steps so far.
    Rest,
}

/// An XA transaction, whose rows are in the log before it is known whether they count.
#[derive(Default)]
struct Held {
    xid: String,
    steps: Vec<Step>,
    bytes: usize,
    tables: BTreeSet<Name>,
    is_cut: bool,
}

pub struct Log {
    dump: Dump,
    pub position: Position,
    /// The server has said that it has nothing more.
    pub is_idle: bool,
    /// By their ids, each with the event that it is from.
    maps: BTreeMap<u64, (Vec<u8>, Arc<TableMap>)>,
    steps: VecDeque<Step>,
    is_in_group: bool,
    /// Otherwise the group is one statement.
    is_in_transaction: bool,
    current: Option<Held>,
    prepared: BTreeMap<String, Held>,
}

impl Log {
    pub fn new(dump: Dump, position: Position) -> Log {
        Log {
            dump,
            position,
            is_idle: false,
            maps: BTreeMap::new(),
            steps: VecDeque::new(),
            is_in_group: false,
            is_in_transaction: false,
            current: None,
            prepared: BTreeMap::new(),
        }
    }

    pub async fn next(&mut self) -> Result<Step> {
        loop {
            if let Some(step) = self.steps.pop_front() {
                return Ok(step);
            }
            let event = self.dump.next().await?;
            self.take_in(event)?;
            // A dump cannot start past 4 GiB, and the next file is about to begin.
            if !self.is_in_group && self.position.point.offset <= u32::MAX.into() {
                self.steps.push_back(Step::Rest);
            }
        }
    }

    fn take_in(&mut self, event: Event) -> Result<()> {
        const HEARTBEAT: u8 = 27;
        self.is_idle = event.code == HEARTBEAT;
        self.advance(&event);
        let mut input = Input(&event.body);
        match event.code {
            4 => {
                self.position.point.offset = input.unsigned(8)?;
                self.position.point.file = String::from_utf8_lossy(input.0).into();
                // Its format description follows, with its time.
                self.is_in_group = true;
            }
            FORMAT_DESCRIPTION => (self.position.file_time, self.is_in_group) = (event.time, false),
            33 | 34 | 42 => {
                let gtid = if event.code == 42 { events::tagged_gtid(input.0)? } else { events::gtid(input.0)? };
                if let Some(gtids) = self.position.point.gtids.as_mut().filter(|_| gtid.number > 0) {
                    gtids.add(gtid.origin, gtid.number, gtid.number);
                }
                self.begin(gtid.committed_at);
            }
            162 => {
                const STANDALONE: u8 = 1;
                const PREPARES_XA: u8 = 64;
                let (number, domain, flags) = (input.unsigned(8)?, input.unsigned(4)?, input.byte()?);
                self.position.point.domains.get_or_insert_default().0.insert(domain, (event.server, number));
                self.begin(i64::from(event.time) * 1_000_000);
                self.is_in_transaction = flags & STANDALONE == 0;
                self.current = (flags & PREPARES_XA != 0).then(Held::default);
            }
            2 | 18 | 165 => {
                let (database, text) = events::query(&event)?;
                self.current = self.current.take().or(text.starts_with("XA START").then(Held::default));
                self.run(statements::classify(&database, &text));
            }
            16 => self.run(Statement::Commit),
            38 => {
                let (is_one_phase, held) = (input.byte()? != 0, self.current.take().context(MALFORMED)?);
                if is_one_phase {
                    self.release(held);
                } else {
                    self.position.prepared.insert(held.xid.clone(), held.tables.clone());
                    self.prepared.insert(held.xid.clone(), held);
                }
                self.run(Statement::Commit);
            }
            19 => self.learn(event.body)?,
            code if events::changes_nothing(code) => {}
            code => match events::action(code) {
                Some(action) => {
                    let (_, table) = self.maps.get(&events::table_id(input.0)?).context(MALFORMED)?;
                    let rows = events::rows(event, action, table.clone())?;
                    self.add(Step::Rows(rows));
                }
                // Such as an incident, by which the server says that it has lost a part of its log.
                None => {
                    self.steps.push_back(Step::Unseen(None, "the log has an event that is not supported"));
                    self.is_in_group = self.is_in_transaction;
                }
            },
        }
        Ok(())
    }

    fn advance(&mut self, event: &Event) {
        let offset = &mut self.position.point.offset;
        // Only a transaction can take a file past 4 GiB.
        let ahead = event.end.wrapping_sub(*offset as u32);
        if event.end > 0 && (ahead < 1 << 31 || u64::from(event.end) > *offset) {
            *offset += u64::from(ahead);
        }
        if !self.is_idle {
            progress::note_movement();
        }
    }

    fn begin(&mut self, time: i64) {
        self.position.number += 2;
        self.position.time = self.position.time.max(time);
        (self.is_in_group, self.is_in_transaction, self.current) = (true, false, None);
    }

    fn learn(&mut self, body: Vec<u8>) -> Result<()> {
        const MOST_MAPS: usize = 10_000;
        let id = events::table_id(&body)?;
        if self.maps.get(&id).is_none_or(|(known, _)| *known != body) {
            // The server gives a table a new id each time that it opens it.
            if self.maps.len() >= MOST_MAPS {
                self.maps.pop_first();
            }
            let map = events::table_map(&body)?;
            self.maps.insert(id, (body, Arc::new(map)));
        }
        Ok(())
    }

    fn run(&mut self, statement: Statement) {
        let ends_group = match statement {
            Statement::Begin => {
                (self.is_in_group, self.is_in_transaction) = (true, true);
                false
            }
            Statement::Commit => true,
            Statement::Savepoint => false,
            Statement::Rollback(is_whole) => {
                self.add(Step::Undone);
                is_whole
            }
            Statement::XaEnd(xid) => {
                self.current.iter_mut().for_each(|held| held.xid.clone_from(&xid));
                false
            }
            Statement::XaCommit(xid) => {
                match (self.position.prepared.remove(&xid), self.prepared.remove(&xid)) {
                    (_, Some(held)) => self.release(held),
                    (tables, None) => self
                        .add(Step::Unseen(tables, "an XA transaction that was prepared before this run has committed")),
                }
                true
            }
            Statement::XaRollback(xid) => {
                self.position.prepared.remove(&xid);
                self.prepared.remove(&xid);
                true
            }
            Statement::Other(effect) => {
                self.add(Step::Statement(effect));
                !self.is_in_transaction
            }
        };
        if ends_group {
            (self.is_in_group, self.is_in_transaction) = (false, false);
            // MariaDB ends a transaction of one phase as any other.
            if let Some(held) = self.current.take() {
                self.release(held);
            }
        }
    }

    fn add(&mut self, step: Step) {
        let Some(held) = &mut self.current else { return self.steps.push_back(step) };
        match &step {
            Step::Rows(rows) => {
                held.bytes += rows.bytes();
                held.tables.insert(rows.table.name.clone());
            }
            Step::Statement(Effect::Write(names, _)) => held.tables.extend(names.iter().cloned()),
            _ => {}
        }
        held.steps.push(step);
        if held.is_cut || held.bytes + self.prepared.values().map(|other| other.bytes).sum::<usize>() > MOST_HELD_BYTES
        {
            (held.steps, held.bytes, held.is_cut) = (Vec::new(), 0, true);
        }
    }

    fn release(&mut self, held: Held) {
        self.steps.extend(held.steps);
        self.steps
            .extend(held.is_cut.then_some(Step::Unseen(Some(held.tables), "a large XA transaction has committed")));
    }
}
