//! From the saved position, the slot and the tables: where the log is read from, and which tables are copied.

use std::collections::{BTreeMap, BTreeSet};

use super::{position::Position, slot::Slot, tables::Followed};

pub struct Facts<'a> {
    pub saved: Option<&'a Position>,
    pub slot: Option<&'a Slot>,
    /// As a position names it.
    pub log: &'a str,
    pub end: u64,
    pub tables: &'a [Followed],
    /// By name: the signature that a table has if it is unchanged.
    pub signatures: &'a BTreeMap<String, String>,
    pub gaps: &'a BTreeSet<String>,
}

#[derive(Default)]
pub struct Resumption {
    /// None if the slot is to be made anew.
    pub lsn: Option<u64>,
    pub to_copy: BTreeSet<String>,
    /// Those of them whose pending changes are to be sent first, each with the oids of its leaves.
    pub pending: BTreeMap<String, Vec<u32>>,
    pub notes: Vec<String>,
}

impl Facts<'_> {
    pub fn decide(&self) -> Resumption {
        let mut next = Resumption::default();
        let Some(saved) = self.saved else {
            next.to_copy.extend(self.tables.iter().map(|table| table.request.name.clone()));
            return next;
        };
        let loss = self.why_not_resume(saved);
        next.notes.extend(loss.map(|why| format!("every table is copied again, as {why}")));
        for table in self.tables {
            let name = &table.request.name;
            let was_copied = saved.tables.contains_key(name);
            // The engine says why it asks for a copy.
            if was_copied && loss.is_none() && !table.request.copies_again {
                let Some(why) = self.why_copy(saved, table) else { continue };
                next.notes.push(format!("{name} is copied again, as {why}"));
            }
            next.to_copy.insert(name.clone());
            // A position with no keys does not say whose records were kept.
            let was_kept = saved.leaves.contains_key(name) || saved.keys.is_empty();
            if was_copied && was_kept && table.request.keeps_history {
                let leaves = saved.leaves.get(name).cloned();
                next.pending.insert(name.clone(), leaves.unwrap_or_else(|| table.leaves.keys().copied().collect()));
            }
        }
        if loss.is_some() && !next.pending.is_empty() {
            next.notes.push("the change records may lack some changes from between the last run and this copy".into());
        }
        for name in saved.leaves.keys().filter(|name| !self.signatures.contains_key(*name)) {
            next.notes.push(format!("{name} is no longer followed, so its change records end with the last run's"));
        }
        let is_wanted = next.to_copy.len() < self.tables.len() || !next.pending.is_empty();
        next.lsn = self.readable_from(saved).filter(|_| is_wanted);
        next
    }

    fn why_not_resume(&self, saved: &Position) -> Option<&'static str> {
        let server = |log: &str| log.rsplit_once('/').map(|(server, _)| server.to_string());
        Some(match self.slot {
            _ if server(&saved.log) != server(self.log) || saved.lsn > self.end => {
                "the server is another one, or has been restored"
            }
            _ if saved.log != self.log => "the replication slot is gone, or someone else has read it",
            None => "the replication slot is gone",
            Some(Slot { is_lost: true, .. }) => {
                "the server has removed log that the slot needed (max_slot_wal_keep_size)"
            }
            Some(Slot { confirmed, .. }) if confirmed.is_none_or(|confirmed| confirmed > saved.lsn) => {
                "the slot is past the saved position: someone else has read it, or the cursors were restored"
            }
            Some(_) => return None,
        })
    }

    fn why_copy(&self, saved: &Position, table: &Followed) -> Option<&'static str> {
        let name = &table.request.name;
        if saved.tables.get(name) != self.signatures.get(name) {
            Some("its columns, partitions, outputs or publication have changed")
        } else if saved.keys.get(name).is_some_and(|key| *key != table.key_constraints) {
            Some("its primary key has been made anew")
        } else if self.gaps.contains(name) && !table.request.indispensable.is_empty() {
            Some(
                "the log lacks values that spec.where or an expr needs; to have it log the large values that an update \
                 leaves alone, give the table REPLICA IDENTITY FULL",
            )
        } else if self.gaps.contains(name) {
            Some("the log has changes from while it had another replica identity, or other columns")
        } else {
            None
        }
    }

    /// From where the slot still has changes that have not been sent, even if it lacks others.
    fn readable_from(&self, saved: &Position) -> Option<u64> {
        let is_same_log = self.log.split('/').next() == Some(saved.system())
            && self.log.rsplit('/').next() == Some(saved.slot())
            && saved.lsn <= self.end;
        let confirmed = self.slot.filter(|slot| is_same_log && !slot.is_lost)?.confirmed?;
        Some(confirmed.max(saved.lsn))
    }
}
