//! Which slot is a run's own. A slot serves one saved position, so runs that save theirs apart must not share one.

use anyhow::Result;
use datakit_connector::{CursorTable, Subscriber, state::SavedCursors};
use datakit_spec::tables::slot_prefix;
use xxhash_rust::xxh3::xxh3_64;

use super::{position::Position, publication, slot};
use crate::connection::{Connection, Server};

/// `kind` is `l` for a laptop, and `c` for a second cluster. It is stored.
fn suffix(kind: char, place: &str) -> String {
    format!("_{kind}{:06x}", xxh3_64(place.as_bytes()) >> 40)
}

pub struct SlotNames {
    /// That of the first cluster to run the Transform. The others start with it.
    pub plain: String,
    /// The one for this run to make, unless its position names another.
    pub usual: String,
}

impl SlotNames {
    pub async fn of(subscriber: &Subscriber, server: &Server, connection: &Connection) -> Result<SlotNames> {
        let oid = connection.value("SELECT oid FROM pg_database WHERE datname = current_database()").await?;
        let plain = slot_prefix(&subscriber.name) + &oid.unwrap_or_default();
        let mut usual = plain.clone();
        if let Some(place) = &subscriber.local_place {
            usual += &suffix('l', place);
        } else if let Some(uid) = &server.store_uid
            && publication::signer(connection, &plain).await?.is_some_and(|signer| signer != *uid)
            && slot::find(connection, &plain).await?.is_some()
        {
            usual += &suffix('c', uid);
        }
        Ok(SlotNames { plain, usual })
    }

    /// For a run that has just made the slot `name`: the slots that nothing will drop by itself.
    pub async fn notes(
        &self,
        subscriber: &Subscriber,
        connection: &Connection,
        name: &str,
        saved: Option<&Position>,
    ) -> Result<Vec<String>> {
        let mut notes = Vec::new();
        let other = saved.map(Position::slot).or(subscriber.local_place.is_none().then_some(self.plain.as_str()));
        if let Some(other) = other.filter(|other| *other != name)
            && slot::find(connection, other).await?.is_some()
        {
            notes.push(format!(
                "the slot {other} serves another destination, and is left alone; if that one is no longer synced, \
                 run on the source: SELECT pg_drop_replication_slot('{other}')"
            ));
        }
        if subscriber.local_place.is_some() {
            notes.push(format!(
                "the slot {name} stays on the source, and keeps its log until the next run, which can fill its disk; \
                 when you are done, drop it with: kubectl dk reset"
            ));
        }
        Ok(notes)
    }

    /// The slot that the saved position names, if it is not the usual one and nobody else has read it since.
    pub async fn adopted(&self, connection: &Connection, cursors: &CursorTable) -> Result<Option<String>> {
        let Some(saved) = saved_position(cursors).await? else { return Ok(None) };
        let name = saved.slot();
        let is_of_transform = name.strip_prefix(&self.plain).is_some_and(|it| it.is_empty() || it.starts_with('_'));
        if name == self.usual || !is_of_transform {
            return Ok(None);
        }
        let Some(confirmed) = slot::find(connection, name).await?.and_then(|slot| slot.confirmed) else {
            return Ok(None);
        };
        let system = connection.value("SELECT system_identifier FROM pg_control_system()").await?;
        // A run that shares the position may have moved both meanwhile, and it saves before it confirms.
        let is_own = system.as_deref() == Some(saved.system())
            && saved_position(cursors).await?.is_some_and(|latest| confirmed <= latest.lsn);
        Ok(is_own.then(|| name.to_string()))
    }
}

/// One that is damaged names no slot, and must not stand in the way of a reset.
async fn saved_position(cursors: &CursorTable) -> Result<Option<Position>> {
    Ok(Position::saved(&SavedCursors::load(cursors).await?).ok().flatten())
}

/// Drops its slot and its publication, and says what those were.
pub async fn drop_own(server: &Server, subscriber: &Subscriber, cursors: Option<&CursorTable>) -> Result<Vec<String>> {
    let connection = server.connect().await?;
    let names = SlotNames::of(subscriber, server, &connection).await?;
    // This one goes even if the destination is gone, and the cursors with it.
    let mut done = drop_named(&connection, &names.usual).await?;
    if let Some(cursors) = cursors
        && let Some(name) = names.adopted(&connection, cursors).await?
    {
        done.extend(drop_named(&connection, &name).await?);
    }
    connection.close().await;
    Ok(done)
}

async fn drop_named(connection: &Connection, name: &str) -> Result<Vec<String>> {
    let slot = slot::drop_slot(connection, name).await?.then(|| format!("dropped the slot {name}"));
    let publication = publication::drop_publication(connection, name).await?;
    Ok(slot.into_iter().chain(publication).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_name_is_pinned_and_fits() {
        assert_eq!(slot_prefix("team/copy"), "dk_team_copy_6447a6dd47415827_");
        assert_eq!(suffix('l', "team/copy"), "_l6447a6");
        let longest = slot_prefix(&"é".repeat(300)) + "4294967295" + &suffix('l', "");
        assert_eq!(crate::sql::stored_name(&longest), longest);
    }
}
