//! Tables that keep the rows which the source deletes or changes.
//!
//! Such a table is sent [change records](crate::changes), with the columns named here after the table's own. Its
//! destination fills those in. Of one key's records with the same time, the last counts, and one that changes nothing
//! does not. A truncate, or a [`Scope`](crate::Scope), deletes every row at its time. Each of a key's times is made
//! later than the one before, whatever the clocks said.

use arrow_schema::Field;
use serde::{Deserialize, Serialize};

use crate::{table, types};

/// When the source deleted the row. Null while it has it.
pub const DELETED_AT: &str = "_dk_deleted_at";
/// When the version began. It is part of the key.
pub const VALID_FROM: &str = "_dk_valid_from";
/// When it ended. Null for the present one.
pub const VALID_TO: &str = "_dk_valid_to";

/// What a table keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum History {
    /// The last version of each row.
    SoftDelete,
    /// Every version.
    Scd2,
}

impl History {
    /// Both kinds.
    pub const ALL: [History; 2] = [History::SoftDelete, History::Scd2];

    /// The column that is null in the rows which the source has now.
    pub fn end(self) -> &'static str {
        if self == History::Scd2 { VALID_TO } else { DELETED_AT }
    }

    /// The columns that it adds.
    pub fn fields(self) -> Vec<Field> {
        let field = |name| Field::new(name, types::instant(), true);
        let start = field(VALID_FROM).with_metadata([(table::PRIMARY_KEY, "true")]);
        (self == History::Scd2).then_some(start).into_iter().chain([field(self.end())]).collect()
    }

    /// Whether it adds this column.
    pub fn adds(self, column: &str) -> bool {
        column == self.end() || (self == History::Scd2 && column == VALID_FROM)
    }

    /// The error for a table that has history of this kind, and is no longer to.
    pub fn would_be_lost(self) -> anyhow::Error {
        anyhow::anyhow!(
            "spec.history has changed, and the rows with a {} would be lost; write to a new table, or to drop them, \
             set cloudquery.migrateMode to forced for one run",
            self.end()
        )
    }
}
