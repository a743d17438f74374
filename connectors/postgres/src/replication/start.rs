//! Makes the publication and the slot fit what is asked for, and starts the log and the copies.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::{Context, Result, ensure};
use datakit_connector::{
    Error, Message, ReadRequest, Subscriber, TableRequest, changes::WOULD_LOSE_RECORDS, state::SavedCursors,
};
use jiff::Timestamp;

use super::{
    batches::Batches,
    copy::CopyRequest,
    follower::Follower,
    gaps,
    healing::CopiedAt,
    joined,
    order::{ORDER_KEY, Order},
    outbox::Outbox,
    position::{FORMAT, Position},
    publication,
    resumption::Facts,
    slot,
    subscriber::SlotNames,
    tables::{Followed, Tables, describe},
    values::Format,
    watchdog::{Identities, Watchdog},
};
use crate::{
    connection::{Connection, Server},
    replication_connection::{MALFORMED, ReplicationConnection},
};

/// The first version that can send them, which saves both it and us some work.
const BINARY_VALUES: u32 = 14;

pub struct Start<'a> {
    pub server: &'a Arc<Server>,
    pub subscriber: &'a Subscriber,
    pub readers: usize,
    pub request: ReadRequest,
    pub identities: Identities,
    pub out: Outbox,
}

/// The tables whose changes the publication holds.
struct Published {
    tables: Vec<Followed>,
    /// Theirs, but for what this run has done to the publication.
    signatures: BTreeMap<String, String>,
    /// Of the others.
    failures: Vec<Message>,
    names: u64,
}

impl Start<'_> {
    /// The connection that it returns is streaming. `new_slot` is set as soon as there may be one.
    pub async fn run(self, new_slot: &mut Option<String>) -> Result<(Follower, ReplicationConnection)> {
        let (connection, mut replication) = self.server.connect_for_replication().await?;
        let cursor_table = self.request.cursors.as_ref().context("replication needs cursors")?;
        let (slot_names, name) = self.slot_names(&connection).await?;
        // Once it is idle, no other run is about to save a position.
        let is_dry = self.request.is_dry_run;
        let found =
            if is_dry { slot::find(&connection, &name).await? } else { slot::find_idle(&connection, &name).await? };
        let cursors = SavedCursors::load(cursor_table).await?;
        let mut saved = Position::saved(&cursors)?;
        for (table, why) in &self.request.passed_over {
            let has_records = saved.as_ref().is_some_and(|saved| saved.leaves.contains_key(table));
            ensure!(!has_records, "{WOULD_LOSE_RECORDS}: table {table:?} cannot be read: {why}");
        }
        let Published { tables, signatures, failures, names } =
            self.publish(&connection, &name, saved.as_ref()).await?;
        if !is_dry {
            publication::sign(&connection, &name, self.server.store_uid.as_deref(), &self.subscriber.name).await?;
        }

        let (log, end) = identify(&mut replication, &name).await?;
        let joined =
            saved.as_mut().map(|saved| joined::join(&cursors, saved, &tables, found.as_ref(), end)).unwrap_or_default();
        let mut next = Facts {
            saved: saved.as_ref(),
            slot: found.as_ref(),
            log: &log,
            end,
            tables: &tables,
            signatures: &signatures,
            gaps: &gaps::tables(&log),
        }
        .decide();

        // A dry run makes and changes neither the slot nor the publication. Where it would have to, it only copies.
        let is_in_use = found.as_ref().is_some_and(|slot| slot.reader.is_some());
        let only_copies = is_dry && (is_in_use || !next.to_copy.is_empty() || tables.iter().any(|it| !it.is_published));
        if only_copies {
            next.to_copy.extend(tables.iter().map(|table| table.request.name.clone()));
            next.pending.clear();
            next.lsn = None;
            if saved.is_some() && tables.iter().any(|table| table.request.keeps_history) {
                next.notes
                    .push("the dry run counts a new copy of each table, and not the changes that are pending".into());
            }
        }
        let to_copy = Vec::from_iter(tables.iter().filter(|table| next.to_copy.contains(&table.request.name)));
        let kept_at = |table: &&Followed| {
            let name = &table.request.name;
            let copied = CopiedAt::of_kept_rows(table).filter(|it| it.is_followed_by(found.as_ref(), &log, end))?;
            (!next.pending.contains_key(name)).then(|| (name.clone(), copied.lsn))
        };
        let resumed = BTreeMap::from_iter(to_copy.iter().filter_map(kept_at));
        let allows_errors = self.request.allows_errors;
        let copying = CopyRequest {
            server: self.server,
            publication: &name,
            tables: &to_copy,
            readers: self.readers,
            log: &log,
            request: &self.request,
        };
        let mut copy = match next.lsn {
            _ if only_copies => Some(copying.with_temporary_slot(&mut replication).await?),
            Some(_) if to_copy.is_empty() => None,
            Some(_) => Some(copying.with_temporary_slot(&mut replication).await?),
            // The slot has what has changed since the rows that were kept.
            None if !resumed.is_empty() => {
                next.pending.clear();
                Some(copying.with_temporary_slot(&mut replication).await?)
            }
            None => {
                slot::drop_slot(&connection, &name).await?;
                *new_slot = Some(name.clone());
                next.pending.clear();
                next.notes.extend(slot_names.notes(self.subscriber, &connection, &name, saved.as_ref()).await?);
                Some(copying.with_slot(&mut replication, &name).await?)
            }
        };
        let lsn = next.lsn.or(copy.as_ref().map(|copy| copy.lsn)).context("there is no table to follow")?;
        let from = joined.values().chain(resumed.values()).copied().fold(lsn, u64::min);
        // Pending changes may have types that the tables no longer have, and changed keys go into a query.
        let can_be_binary =
            next.pending.is_empty() && resumed.is_empty() && tables.iter().all(|table| table.can_be_binary);
        let format = match only_copies {
            true => Format::Binary,
            false => stream(&connection, &mut replication, &name, from, can_be_binary).await?,
        };

        let keeps_history = tables.iter().any(|table| table.request.keeps_history);
        // A first copy's records come just before its position.
        let first = next.lsn.unwrap_or(lsn - 1);
        let is_lost = cursors.get(ORDER_KEY).is_none() && tables.iter().any(|it| it.request.follows_unknown_records);
        let order = match is_lost {
            true => Some(Order::after_unknown(Timestamp::now())),
            false => Order::saved(&cursors, saved.as_ref(), keeps_history)?,
        };
        let order = order.map(|order| order.at(first));
        let position = position(log, from, &tables);
        let entries = joined::forgotten(&cursors, &tables);
        let mut batches = Batches::new(tables, lsn, format, allows_errors, self.out.clone());
        batches.look_back(&joined, &resumed);
        if let Some(copy) = &mut copy {
            copy.offset = order.unwrap_or_default().offset;
            batches.expect(copy, lsn, &next.pending);
        }
        let server = self.server.clone();
        let watchdog = Watchdog { server, connection, publication: name, names, identities: self.identities };
        let mut follower = Follower::new(batches, position, cursors, watchdog, self.out);
        follower.interval = self.request.checkpoint_interval;
        follower.messages = failures.into_iter().chain(next.notes.into_iter().map(Message::Note)).collect();
        follower.copy = copy;
        follower.end = end;
        follower.order = order;
        follower.level =
            if from < lsn || !joined.is_empty() { joined.values().copied().fold(lsn, u64::max) } else { 0 };
        follower.entries = entries;
        Ok((follower, replication))
    }

    /// Gives the one that is in use too.
    pub async fn slot_names(&self, connection: &Connection) -> Result<(SlotNames, String)> {
        let cursor_table = self.request.cursors.as_ref().context("replication needs cursors")?;
        let slot_names = SlotNames::of(self.subscriber, self.server, connection).await?;
        let name = slot_names.adopted(connection, cursor_table).await?.unwrap_or_else(|| slot_names.usual.clone());
        Ok((slot_names, name))
    }

    async fn publish(&self, connection: &Connection, name: &str, saved: Option<&Position>) -> Result<Published> {
        let before = describe(self.server, connection, name).await?;
        let mut wanted = self.follow(&before, &self.request.tables)?;
        if self.request.is_dry_run {
            let signatures = before.signatures_since(&before, &wanted)?;
            return Ok(Published { tables: wanted, signatures, failures: Vec::new(), names: before.names() });
        }
        wanted.extend(self.follow(&before, &self.request.joining)?);
        let refusal = match publish(connection, name, &wanted).await {
            Err(error) if self.request.allows_errors && publication::is_forbidden(&error) => Some(error),
            outcome => outcome.map(|()| None)?,
        };
        if refusal.is_some() {
            wanted.retain(|table| table.is_owned || table.is_published);
            // If the publication is another's, those that it has are still followed.
            if !wanted.is_empty() {
                drop(publish(connection, name, &wanted).await);
            }
        }
        let now = describe(self.server, connection, name).await?;
        let (tables, unpublished): (Vec<_>, Vec<_>) =
            self.follow(&now, &self.request.tables)?.into_iter().partition(|it| it.is_published);
        let mut failures = Vec::new();
        for Followed { request, .. } in unpublished {
            let Some(refusal) = &refusal else { anyhow::bail!(Error::Outdated("a table has just changed".into())) };
            let error = format!("table {:?}: {refusal:#}", request.name);
            ensure!(!tables.is_empty(), error);
            let has_records = request.keeps_history && saved.is_some_and(|it| it.tables.contains_key(&request.name));
            ensure!(!has_records, "{WOULD_LOSE_RECORDS}: {error}");
            failures.push(Message::Failed { table: request.name, error });
        }
        let signatures = now.signatures_since(&before, &tables)?;
        Ok(Published { tables, signatures, failures, names: now.names() })
    }

    /// The plan was made from tables that could all be followed.
    pub fn follow(&self, tables: &Tables, wanted: &[TableRequest]) -> Result<Vec<Followed>> {
        let followed = wanted.iter().map(|it| tables.follow(it)).collect::<Result<Vec<_>>>();
        followed.map_err(|error| Error::Outdated(format!("{error:#}")).into())
    }
}

/// The log of this slot, as a position names it, and where it ends.
pub async fn identify(replication: &mut ReplicationConnection, slot: &str) -> Result<(String, u64)> {
    let identity = replication.query("IDENTIFY_SYSTEM").await?;
    let [Some(system), Some(timeline), Some(end), ..] = &identity[..] else { anyhow::bail!(MALFORMED) };
    Ok((format!("{system}/{timeline}/{slot}"), slot::parse_position(end).context(MALFORMED)?))
}

async fn publish(connection: &Connection, name: &str, tables: &[Followed]) -> Result<()> {
    let mut leaves = BTreeMap::new();
    for (oid, (leaf, _)) in tables.iter().flat_map(|table| &table.leaves) {
        leaves.insert(*oid, leaf.clone());
    }
    let needs_generated = tables.iter().any(|table| table.needs_generated);
    publication::publish(connection, name, &leaves, needs_generated).await
}

/// Has the server send the log from `lsn`. Gives the form of its values.
async fn stream(
    connection: &Connection,
    replication: &mut ReplicationConnection,
    name: &str,
    lsn: u64,
    can_be_binary: bool,
) -> Result<Format> {
    let is_binary = can_be_binary && connection.version >= BINARY_VALUES;
    let binary = if is_binary { ", binary 'true'" } else { "" };
    let options = format!("proto_version '1', publication_names '{name}'{binary}");
    let (high, low) = (lsn >> 32, lsn as u32);
    replication.query(&format!("START_REPLICATION SLOT {name} LOGICAL {high:X}/{low:X} ({options})")).await?;
    // The server would skip to where the slot is, without a word.
    let confirmed = slot::find(connection, name).await?.and_then(|slot| slot.confirmed);
    ensure!(confirmed.is_some_and(|it| it <= lsn), Error::Transient(format!("another run has moved the slot {name}")));
    if is_binary {
        return Ok(Format::Binary);
    }
    let scale = connection.value("SELECT scale(0::money::numeric)").await?;
    Ok(Format::Text { money_scale: scale.unwrap_or_default().parse()? })
}

fn position(log: String, lsn: u64, followed: &[Followed]) -> Position {
    let (mut tables, mut keys, mut leaves) = (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
    for table in followed {
        let name = &table.request.name;
        tables.insert(name.clone(), table.signature.clone());
        keys.insert(name.clone(), table.key_constraints.clone());
        if table.request.keeps_history {
            leaves.insert(name.clone(), table.leaves.keys().copied().collect());
        }
    }
    Position { format: FORMAT, log, lsn, tables, keys, leaves }
}
