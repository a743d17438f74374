//! What every connector has in common: the [`Source`] and [`Destination`] traits, and the column types that pass
//! between them as Arrow record batches. Nothing here knows of Kubernetes.

mod cast;
pub mod changes;
pub mod conformance;
pub mod continuity;
pub mod convert;
mod destination;
pub mod encoding;
mod error;
pub mod fingerprint;
pub mod fit;
pub mod limits;
pub mod names;
mod notes;
pub mod plain;
pub mod record_file;
mod settings;
mod source;
pub mod special;
pub mod spill;
mod staging;
pub mod state;
pub mod table;
pub mod text;
pub mod types;

pub use self::{
    destination::{Delivery, Destination, OnSchemaChange, Round, RowCounts, StoredTable, Target, WriteMode},
    error::{Error, FailedTable, RowError},
    notes::Notes,
    settings::{Environment, Settings},
    source::{
        Condition, ConditionGroup, CursorColumn, Cursors, Deletion, Message, ReadRequest, Reading, Relation, Shard,
        Source, SourceState, SourceTable, TableRequest,
    },
    staging::Staging,
    state::CursorTable,
};
