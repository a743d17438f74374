//! From what was saved and what the server has: where to read from, and which tables to copy first.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use datakit_connector::{Error, ReadRequest, TableRequest, state::SavedCursors};

use super::{
    follower::{Copy, Follower, Watchdog},
    position::{FORMAT, POSITION_KEY, Position},
    slot::{self, Slot},
    tables::{Followed, Tables, describe},
    values::Format,
};
use crate::{
    connection::{Connection, Server},
    replication_connection::{MALFORMED, ReplicationConnection},
    source::{self, Snapshot},
    sql,
};

/// The first version that can send them, which saves both it and us some work.
const BINARY_VALUES: u32 = 14;

pub struct Start<'a> {
    pub server: &'a Arc<Server>,
    pub owner: &'a str,
    pub readers: usize,
    pub request: ReadRequest,
}

impl Start<'_> {
    /// The connection that it returns is streaming. `new_slot` is set as soon as there may be one.
    pub async fn run(self, new_slot: &mut Option<String>) -> Result<(Follower, ReplicationConnection)> {
        let (connection, mut replication) = self.server.connect_for_replication().await?;
        let name = slot::name(&connection, self.owner).await?;
        // Once it is idle, no other run is about to save a position.
        let found = slot::find_idle(&connection, &name).await?;
        let cursors = SavedCursors::load(self.request.cursors.as_ref().context("replication needs cursors")?).await?;
        let saved = cursors.get(POSITION_KEY).map(serde_json::from_str::<Position>).transpose();
        let saved = saved.ok().filter(|saved| saved.as_ref().is_none_or(|it| it.format == FORMAT));
        let saved = saved
            .context("the saved position is damaged, or from a later release; to drop it, run: kubectl dk reset")?;

        let (unpublished, _) = self.follow(&connection, &name).await?;
        let leaves = unpublished.iter().flat_map(|table| &table.leaves).map(|(oid, (name, _))| (*oid, name.as_str()));
        slot::publish(&connection, &name, &leaves.collect()).await?;
        let (tables, names) = self.follow(&connection, &name).await?;
        let is_published = |(table, before): (&Followed, &Followed)| table.leaves.keys().eq(before.leaves.keys());
        ensure!(tables.iter().zip(&unpublished).all(is_published), Error::Outdated("a table has just changed".into()));

        let identity = replication.query("IDENTIFY_SYSTEM").await?;
        let [Some(system), Some(timeline), Some(end), ..] = &identity[..] else { anyhow::bail!(MALFORMED) };
        let (log, end) = (format!("{system}/{timeline}/{name}"), slot::parse_position(end).context(MALFORMED)?);
        let loss = saved.as_ref().and_then(|saved| why_not_resume(saved, &log, end, found.as_ref()));
        let mut notes = Vec::from_iter(loss.map(|why| format!("every table is copied again, as {why}")));
        let saved = saved.filter(|_| loss.is_none());
        let copied = |table: &Followed| saved.as_ref().and_then(|saved| saved.tables.get(&table.request.name));
        let to_copy = Vec::from_iter(tables.iter().filter(|table| copied(table) != Some(&table.signature)));
        notes.extend(to_copy.iter().filter(|table| copied(table).is_some()).map(|table| {
            format!("{} is copied again, as its columns, partitions or outputs have changed", table.request.name)
        }));

        let resumed = saved.as_ref().map(|saved| saved.lsn).filter(|_| to_copy.len() < tables.len());
        let copy = match resumed {
            Some(_) if to_copy.is_empty() => None,
            Some(_) => {
                let temporary = format!("{name}_copy");
                let copy = self.copy(&mut replication, &format!("{temporary} TEMPORARY"), &name, &to_copy).await?;
                replication.query(&format!("DROP_REPLICATION_SLOT {temporary}")).await?;
                Some(copy)
            }
            None => {
                slot::drop_slot(&connection, &name).await?;
                *new_slot = Some(name.clone());
                Some(self.copy(&mut replication, &name, &name, &to_copy).await?)
            }
        };
        let lsn = resumed.or(copy.as_ref().map(|copy| copy.lsn)).context("there is no table to follow")?;
        let is_binary = connection.version >= BINARY_VALUES && tables.iter().all(|table| table.can_be_binary);
        let binary = if is_binary { ", binary 'true'" } else { "" };
        let options = format!("proto_version '1', publication_names '{name}'{binary}");
        let (high, low) = (lsn >> 32, lsn as u32);
        replication.query(&format!("START_REPLICATION SLOT {name} LOGICAL {high:X}/{low:X} ({options})")).await?;
        // The server would skip to where the slot is, without a word.
        let confirmed = slot::find(&connection, &name).await?.and_then(|slot| slot.confirmed);
        ensure!(
            confirmed.is_some_and(|it| it <= lsn),
            Error::Transient(format!("another run has moved the slot {name}"))
        );

        let format = match is_binary {
            true => Format::Binary,
            false => {
                let scale = connection.value("SELECT scale(0::money::numeric)").await?;
                Format::Text { money_scale: scale.unwrap_or_default().parse()? }
            }
        };
        let signatures = BTreeMap::from_iter(tables.iter().map(|it| (it.request.name.clone(), it.signature.clone())));
        let position = Position { format: FORMAT, log, lsn, tables: signatures };
        let watchdog = Watchdog { server: self.server.clone(), connection, publication: name, names };
        let mut follower = Follower::new(tables, position, cursors, watchdog, format);
        follower.interval = self.request.checkpoint_interval;
        (follower.copy, follower.notes, follower.end) = (copy, notes, end);
        Ok((follower, replication))
    }

    async fn follow(&self, connection: &Connection, publication: &str) -> Result<(Vec<Followed>, u64)> {
        let tables = describe(self.server, connection, publication).await?;
        Ok((self.request.tables.iter().map(|it| tables.follow(it)).collect::<Result<_>>()?, tables.names()))
    }

    /// Makes a slot, which waits for the transactions that are under way, and starts to read under its snapshot.
    async fn copy(
        &self,
        replication: &mut ReplicationConnection,
        slot: &str,
        publication: &str,
        tables: &[&Followed],
    ) -> Result<Copy> {
        let leader = self.server.connect().await?;
        let listed = describe(self.server, &leader, publication).await?.database;
        let made = replication.query(&format!("CREATE_REPLICATION_SLOT {slot} LOGICAL pgoutput EXPORT_SNAPSHOT")).await;
        let made = made.context("cannot make a replication slot")?;
        let [_, Some(lsn), Some(exported), ..] = &made[..] else { anyhow::bail!(MALFORMED) };
        let requests: Vec<TableRequest> = tables.iter().map(|table| table.request.clone()).collect();
        let snapshot = Snapshot::take(self.server.clone(), leader, &listed, &requests, Some(exported)).await?;
        let seen = Tables::read(&snapshot.leader, publication).await?;
        let is_changed =
            |table: &&&Followed| !seen.follow(&table.request).is_ok_and(|it| it.signature == table.signature);
        let changed = sql::list(tables.iter().filter(is_changed).map(|table| &table.request.name));
        ensure!(changed.is_empty(), Error::Outdated(format!("{changed} has just changed")));
        let request = ReadRequest { tables: requests, ..ReadRequest::default() };
        let reading = source::read_with_arrays_as_text(Arc::new(snapshot), &request, self.readers).await?;
        let tables = request.tables.into_iter().map(|table| table.name).collect();
        Ok(Copy { lsn: slot::parse_position(lsn).context(MALFORMED)?, tables, reading })
    }
}

fn why_not_resume(saved: &Position, log: &str, end: u64, slot: Option<&Slot>) -> Option<&'static str> {
    Some(match slot {
        _ if saved.log != log || saved.lsn > end => "the server is another one, or has been restored",
        None => "the replication slot is gone",
        Some(Slot { is_lost: true, .. }) => "the server has removed log that the slot needed (max_slot_wal_keep_size)",
        Some(Slot { confirmed, .. }) if confirmed.is_none_or(|confirmed| confirmed > saved.lsn) => {
            "the slot is past the saved position: someone else has read it, or the cursors were restored"
        }
        Some(_) => return None,
    })
}
