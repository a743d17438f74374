//! What every connector has in common: the [`Connector`], [`Source`] and [`Destination`] traits, and the column types
//! that pass between them as Arrow record batches. Nothing here knows of Kubernetes.

mod cast;
pub mod changes;
mod connector;
pub mod continuity;
pub mod convert;
mod destination;
pub mod encoding;
mod error;
pub mod fingerprint;
pub mod fit;
pub mod history;
pub mod limits;
mod notes;
pub mod parts;
pub mod plain;
pub mod progress;
pub mod record_file;
pub mod seed;
mod settings;
mod source;
pub mod special;
pub mod spill;
mod staging;
pub mod state;
pub mod table;
pub mod text;
pub mod types;
mod window;

pub use self::{
    connector::{Access, BuiltIn, Connector, Selection, Slots, Subscriber, Watched},
    destination::{Delivery, Destination, OnSchemaChange, Round, RowCounts, Scope, StoredTable, Target, WriteMode},
    error::{Cause, Diagnosed, Error, FailedTable, RowError},
    notes::Notes,
    settings::{Environment, Settings},
    source::{
        Condition, ConditionGroup, CursorColumn, Cursors, Deletion, Literal, Message, Portion, ReadRequest, Reading,
        Relation, Restriction, Shard, Sharing, Source, SourceState, SourceTable, Split, TableRequest,
    },
    staging::{Staged, Staging},
    state::CursorTable,
    window::Window,
};
