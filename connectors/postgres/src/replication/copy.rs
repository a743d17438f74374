//! Tables as they were at one position of the log, read under the snapshot of a new slot.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, ensure};
use datakit_connector::{Error, Message, ReadRequest, TableRequest, changes, table};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    healing::{ChangedKeys, CopiedAt},
    outbox::Outbox,
    records::{Place, Records},
    slot,
    tables::{Followed, Tables, describe},
    values::Format,
};
use crate::{
    connection::Server,
    replication_connection::{MALFORMED, ReplicationConnection},
    source::{self, Snapshot, resume::Healing},
    sql,
};

pub struct Copy {
    pub lsn: u64,
    pub tables: BTreeSet<String>,
    /// As in a [`Place`].
    pub offset: u64,
    /// Likewise, and so by the clock of the server.
    time: i64,
    log: String,
    snapshot: Arc<Snapshot>,
    request: ReadRequest,
    readers: usize,
}

/// What a copy is made with.
pub struct CopyRequest<'a> {
    pub server: &'a Arc<Server>,
    pub publication: &'a str,
    pub tables: &'a [&'a Followed],
    pub readers: usize,
    /// As a position names it.
    pub log: &'a str,
    /// That of the whole read.
    pub request: &'a ReadRequest,
}

impl CopyRequest<'_> {
    /// For tables that join a slot which is there already.
    pub async fn with_temporary_slot(&self, replication: &mut ReplicationConnection) -> Result<Copy> {
        let aside = if self.request.is_aside { "_aside" } else { "" };
        let name = format!("dk_copy_{:016x}{aside}", xxh3_64(self.publication.as_bytes()));
        let copy = self.with_slot(replication, &format!("{name} TEMPORARY")).await?;
        replication.query(&format!("DROP_REPLICATION_SLOT {name}")).await?;
        Ok(copy)
    }

    /// Makes the slot, which waits for the transactions that are under way, and takes over its snapshot.
    pub async fn with_slot(&self, replication: &mut ReplicationConnection, slot: &str) -> Result<Copy> {
        let leader = self.server.connect().await?;
        let listed = describe(self.server, &leader, self.publication).await?.database;
        let made = replication.query(&format!("CREATE_REPLICATION_SLOT {slot} LOGICAL pgoutput EXPORT_SNAPSHOT")).await;
        let made = made.context("cannot make a replication slot")?;
        let [_, Some(lsn), Some(exported), ..] = &made[..] else { anyhow::bail!(MALFORMED) };
        let requests: Vec<TableRequest> = self.tables.iter().map(|table| table.request.clone()).collect();
        let snapshot = Snapshot::take(self.server.clone(), leader, &listed, &requests, Some(exported)).await?;
        self.check_unchanged(&Tables::read(&snapshot.leader, self.publication).await?)?;
        let time = snapshot
            .leader
            .value("SELECT (extract(epoch FROM now()) * 1e6)::int8")
            .await?
            .context(MALFORMED)?
            .parse()?;
        let tables = requests.iter().map(|table| table.name.clone()).collect();
        let ReadRequest { allows_errors, gauge, .. } = self.request.clone();
        let request = ReadRequest { tables: requests, allows_errors, gauge, ..ReadRequest::default() };
        let lsn = slot::parse_position(lsn).context(MALFORMED)?;
        Ok(Copy {
            lsn,
            tables,
            offset: 0,
            time,
            log: self.log.into(),
            snapshot: snapshot.into(),
            request,
            readers: self.readers,
        })
    }

    fn check_unchanged(&self, seen: &Tables) -> Result<()> {
        let is_changed = |table: &&&Followed| !seen.follow(&table.request).is_ok_and(|it| it.is_like(table));
        let changed = sql::list(self.tables.iter().filter(is_changed).map(|table| &table.request.name));
        ensure!(changed.is_empty(), Error::Outdated(format!("{changed} has just changed")));
        Ok(())
    }
}

impl Copy {
    /// For each of its own among `tables`, a truncate and then inserts. Gives the error of each that has failed.
    /// `changed` has the tables that may go on from an earlier copy.
    pub async fn send(
        self,
        tables: &[&Followed],
        changed: BTreeMap<String, ChangedKeys>,
        out: &Outbox,
    ) -> Result<BTreeMap<String, String>> {
        let mut healing = BTreeMap::new();
        for table in tables.iter().filter(|it| it.request.is_resumable && self.tables.contains(&it.request.name)) {
            let name = &table.request.name;
            let now = serde_json::to_string(&CopiedAt::new(&self.log, self.lsn, table))?;
            let listed = self.snapshot.database.get(name)?;
            let changed = changed.get(name).and_then(|keys| keys.in_sql(table, listed));
            healing.insert(name.clone(), Healing { now, changed, prefers_key: false });
        }
        let mut reading = source::read_for_log(self.snapshot, &self.request, healing, self.readers).await?;
        let mut resumed = BTreeSet::new();
        // Just before the first transaction that it lacks.
        let mut place = Place::new(self.lsn - 1, self.offset, self.time);
        let (mut schemas, mut failures) = (BTreeMap::new(), BTreeMap::new());
        for table in tables {
            if !self.tables.contains(&table.request.name) {
                continue;
            }
            let mut start = Records::new(table.schema_of_changes(true, self.lsn), Format::Text { money_scale: 0 });
            start.push_truncate(&mut place)?;
            out.send(Message::Table(start.schema.clone())).await?;
            out.send(Message::Rows(start.finish()?.context(MALFORMED)?)).await?;
            schemas.insert(table.request.name.clone(), start.schema);
        }
        while let Some(message) = reading.next().await? {
            match message {
                Message::Rows(rows) => {
                    let schema = &schemas[table::name(rows.schema_ref())?];
                    out.send(Message::Rows(changes::inserts(schema, &rows, &mut place.record)?)).await?;
                }
                Message::Failed { table, error } => {
                    failures.entry(table).or_insert(error);
                }
                Message::Resumable { table, goes_on } => {
                    resumed.extend(goes_on.then(|| table.clone()));
                    out.send(Message::Resumable { table, goes_on }).await?;
                }
                Message::End(table) if resumed.contains(&table) && !failures.contains_key(&table) => {
                    out.send(Message::End(table)).await?
                }
                Message::Reached { .. } | Message::Superseded(_) => out.send(message).await?,
                _ => {}
            }
        }
        Ok(failures)
    }
}
