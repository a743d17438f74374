//! Which change records are still to be applied to a table.

use std::collections::BTreeSet;

use anyhow::Result;
use arrow_array::RecordBatch;
use datakit_connector::{
    RowCounts, Target,
    changes::{Applied, Changes, Operation},
};

#[derive(Default)]
pub struct StagedChanges {
    pub applied: Applied,
    /// Not only a copy, so a key may come twice.
    pub has_log: bool,
    /// The stage holds one, as only that of a table with history does.
    pub has_truncate: bool,
    /// The columns that some record lacks, as the records name them.
    pub unchanged: BTreeSet<String>,
    /// Some records are in the table already, and no longer in the stage.
    pub has_merged: bool,
    /// What the server had counted of the table before that.
    pub counted_before: Option<RowCounts>,
    pub backlog: Backlog,
}

/// How the table takes a backlog of changes.
#[derive(Default)]
pub enum Backlog {
    /// To be found out when a part is due.
    #[default]
    Unplanned,
    /// By these statements. The first part's lock keeps the table's definition as it is.
    InParts(String),
    AtTheEnd,
}

impl StagedChanges {
    /// The records to stage, and whether all that the table and the stage hold is to go first.
    pub fn admit(&mut self, rows: &RecordBatch, target: &Target) -> Result<(RecordBatch, bool)> {
        let all = Changes::new(rows.clone())?;
        let (changes, truncates) = match target.history {
            Some(_) => (self.applied.admit_to_history(&all)?, false),
            None => self.applied.admit(&all)?,
        };
        self.has_log |= !all.is_copy();
        for row in 0..changes.batch.num_rows() {
            self.has_truncate |= changes.operation(row) == Operation::Truncate;
            self.unchanged.extend(changes.unchanged(row)?);
        }
        Ok((changes.batch, truncates))
    }
}
