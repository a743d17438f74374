//! Where rows come from.

use std::{
    cmp::Ordering,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use anyhow::Result;
use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use serde::{Deserialize, Serialize};

use crate::{
    progress::Gauge,
    state::{CursorTable, Entries, SavedCursors},
};

/// A round calls [`tables`](Self::tables) and [`begin`](Self::begin), then [`plan`](Self::plan) and [`read`](Self::read)
/// for each pass, and [`end`](Self::end). After each commit it calls [`acknowledge`](Self::acknowledge).
///
/// A position is text under a key, in a [record of cursors](crate::state). Only its source knows what it means.
#[async_trait]
pub trait Source: Send {
    /// Whether a read always ends, sends each row once, and deletes nothing.
    fn is_snapshot(&self) -> bool;

    /// Whether it reads a log, whose rows may be committed only at a [`Message::Checkpoint`].
    fn is_log(&self) -> bool {
        false
    }

    /// Before `tables`, in a run that goes on from saved cursors: what they know need not be found out again.
    fn recall(&mut self, _cursors: &SavedCursors) {}

    /// Every table. Its name, key and so on are in the metadata that [`table`](crate::table) reads.
    async fn tables(&mut self) -> Result<Vec<SchemaRef>>;

    /// What the last call of `tables` passed over.
    fn notes(&self) -> Vec<String> {
        Vec::new()
    }

    /// Names all that the round will read, so that its passes can see one state of the data.
    async fn begin(&mut self, _tables: &[TableRequest]) -> Result<()> {
        Ok(())
    }

    /// After `begin`, for each table that is read from a saved position: what that position is valid for. None if the
    /// source cannot tell which of its cursors are the table's.
    async fn inspect(&mut self, _table: &TableRequest, _cursors: &SavedCursors) -> Result<Option<SourceState>> {
        Ok(None)
    }

    /// Whether a read from the beginning would send again all that was sent up to `positions`, which are those of
    /// [`SourceState::position_keys`]. `rows` is how many that were, if it is known. When in doubt, it would not.
    async fn still_has(&mut self, _table: &TableRequest, _positions: &Entries, _rows: Option<u64>) -> Result<bool> {
        Ok(false)
    }

    /// Whether it would send none of that again, as of a topic that has been made anew. When in doubt, it might.
    async fn has_none_of(&mut self, _table: &TableRequest, _positions: &Entries) -> Result<bool> {
        Ok(false)
    }

    /// After `tables`: those of these whose first copy is long enough to be worth [resuming](TableRequest::is_resumable).
    async fn large_tables(&mut self, _tables: &[&str]) -> Result<BTreeSet<String>> {
        Ok(BTreeSet::new())
    }

    /// After `plan`: what lets another process plan the same splits, and see the same rows in them.
    fn share(&self) -> Result<Option<Sharing>> {
        Ok(None)
    }

    /// Before `begin`, which fails as [outdated](crate::Error::Outdated) if the process that shared has ended its round.
    fn join(&mut self, _sharing: Sharing) {}

    /// Divides the rows that are wanted. With no better way, a table is one split.
    async fn plan(&mut self, request: &ReadRequest) -> Result<Vec<Split>> {
        Ok(request.tables.iter().map(|table| Split { table: table.name.clone(), part: String::new() }).collect())
    }

    /// After `plan` of the same request: announces its tables, and sends the rows of `splits`. A table's position moves
    /// only if they are all of that table's, or the [rest](Portion::Rest). Dropping the result stops it. One plan serves
    /// any number of [parts](Portion::Part), each with some of its tables.
    async fn read(&mut self, request: ReadRequest, splits: Vec<Split>) -> Result<Box<dyn Reading>>;

    /// Plans, and reads every split.
    async fn read_all(&mut self, request: ReadRequest) -> Result<Box<dyn Reading>> {
        let splits = self.plan(&request).await?;
        self.read(request, splits).await
    }

    /// Releases the snapshot, locks and connections.
    async fn end(&mut self) {}

    /// In the place of `end`, after a failure. Its readings have been dropped, and it may be what has failed.
    async fn abort(&mut self) {}

    /// Every position that it has sent is saved, and the rows before it are durable, so a log may forget them. Between a
    /// log's checkpoint and this call, no message is taken from it.
    async fn acknowledge(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Some of a table's rows, which can be read apart from the others.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Split {
    /// As the source lists it.
    pub table: String,
    /// Which rows, in the source's own terms.
    pub part: String,
}

/// One state of a source, in its own terms.
#[derive(Clone, Debug)]
pub struct Sharing {
    /// What the splits were worked out from. It is the same for every process.
    pub plan: String,
    /// It is good while the process that gave it is in its round.
    pub snapshot: String,
}

/// How much of its tables a read is.
#[derive(Clone, Default, PartialEq)]
pub enum Portion {
    /// One process reads them.
    #[default]
    All,
    /// Some splits. No position moves, and the source says what it has [reached](Message::Reached).
    Part,
    /// The splits that no part had. With, by table, what the parts reached.
    Rest(BTreeMap<String, Vec<String>>),
}

/// A table that is read from a saved position, as it is now.
#[derive(Clone, Debug, Default)]
pub struct SourceState {
    /// What it is.
    pub table: SourceTable,
    /// The keys of its cursors. With these blank it is read whole. A log has none, and is told by
    /// [`TableRequest::copies_again`].
    pub position_keys: Vec<String>,
    /// Why the saved position cannot be used, for a cause that `table` does not show.
    pub position_lost: Option<String>,
    /// Its rows are the whole truth, as a database's are. A topic or a folder may have lost rows that still count.
    pub is_current_state: bool,
}

/// The identity of a source's table. It is stored, and only ever compared with itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SourceTable {
    /// Differs after a failover or a restore.
    pub server: String,
    /// Differs once the table has been made anew.
    pub id: String,
    /// By name. One differs once old rows may read differently in that column.
    pub columns: BTreeMap<String, String>,
}

/// What is wanted of one table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TableRequest {
    /// As the source lists it.
    pub name: String,
    /// The columns whose values are needed, if not all. The others may be sent with the type `Null`.
    pub columns: Option<BTreeSet<String>>,
    /// Tables that inherit from this one and are read by themselves, so that their rows are to be left out here.
    pub without: BTreeSet<String>,
    /// With cursors, only the rows past the saved value of this column are sent.
    pub cursor: Option<CursorColumn>,
    /// Where the rows go, in any words. A source that sends changes copies the table again when they differ.
    pub destinations: BTreeSet<String>,
    /// A log is to copy the table again, before its first checkpoint.
    pub copies_again: bool,
    /// An output has change records of this Transform, and nothing is saved of how far they go.
    pub follows_unknown_records: bool,
    /// An output keeps every change, so none may be passed over for a new copy.
    pub keeps_history: bool,
    /// A row that fails one of these is not needed. A source tests those that it is sure of, or none.
    pub restrictions: Vec<Restriction>,
    /// An update is of no use without these columns. Where a log lacks one, the table is to be copied again.
    pub indispensable: BTreeSet<String>,
    /// It is read from the start, and its rows are kept as they come. The source says what it has [reached](Message::Reached).
    pub is_resumable: bool,
    /// What an earlier such read had reached. The source may [go on](Message::Resumable) from there.
    pub reached: Option<String>,
}

/// A column is to one of some values in one of some ways. Text is compared byte by byte.
#[derive(Clone, Debug, PartialEq)]
pub struct Restriction {
    /// Its name.
    pub column: String,
    /// The ways, in their order.
    pub orderings: Vec<Ordering>,
    /// At least one.
    pub values: Vec<Literal>,
}

impl Restriction {
    /// In SQL. None for ways that no one operator covers.
    pub fn operator(&self) -> Option<&'static str> {
        use Ordering::{Equal, Greater, Less};
        Some(match self.orderings.as_slice() {
            [Equal] => "=",
            [Less] => "<",
            [Less, Equal] => "<=",
            [Equal, Greater] => ">=",
            [Greater] => ">",
            _ => return None,
        })
    }
}

/// A value in a [`Restriction`].
#[derive(Clone, Debug, PartialEq)]
pub enum Literal {
    /// A whole number.
    Integer(i64),
    /// Or a uuid.
    Text(String),
    /// Since 1970 in UTC, for a date or a timestamp.
    Nanoseconds(i128),
}

/// The column by which new rows are found.
#[derive(Clone, Debug, PartialEq)]
pub struct CursorColumn {
    /// Its name.
    pub name: String,
    /// How far behind the saved value a new row may be.
    pub lookback: Duration,
}

/// What one read is to send.
#[derive(Clone, Default)]
pub struct ReadRequest {
    /// Each table once.
    pub tables: Vec<TableRequest>,
    /// The tables that were selected but cannot be read now, each with the reason.
    pub passed_over: BTreeMap<String, String>,
    /// For a source that shares out its work among several pods by itself. Any other is asked only for this pod's tables.
    pub shard: Option<Shard>,
    /// With it, an incremental table sends only what is new.
    pub cursors: Option<CursorTable>,
    /// A table that fails is reported as [`Message::Failed`], and the others are still read.
    pub allows_errors: bool,
    /// No more rows than this are needed of a table. A source may send more.
    pub limit: Option<usize>,
    /// The names are globs, for a source that [lists no tables](crate::Error::Unlisted).
    pub has_globs: bool,
    /// With globs: the children of the tables that match are sent too.
    pub takes_children: bool,
    /// For a log: the read never ends, and has a checkpoint about this often while rows come.
    pub checkpoint_interval: Option<Duration>,
    /// Nothing will be committed, so the source is to be left as it is.
    pub is_dry_run: bool,
    /// How much of the tables is wanted.
    pub portion: Portion,
    /// For the source to say how far it has got.
    pub gauge: Gauge,
    /// For a log: tables that another read is copying. Their changes are to be kept for a later read, and not sent.
    pub joining: Vec<TableRequest>,
    /// This is that other read. It ends with the checkpoint of its copy.
    pub is_aside: bool,
}

/// One of several pods that share a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shard {
    /// From 1.
    pub number: u32,
    /// How many there are.
    pub total: u32,
}

impl Shard {
    /// A table stays with its shard whatever other tables come and go.
    pub fn owns(self, table: &str) -> bool {
        xxhash_rust::xxh3::xxh3_64(table.as_bytes()) % u64::from(self.total) + 1 == u64::from(self.number)
    }
}

/// A read under way.
#[async_trait]
pub trait Reading: Send {
    /// `None` only once the source has said that it sent everything. The future is dropped only with the reading.
    async fn next(&mut self) -> Result<Option<Message>>;

    /// Its cursors, if it has any.
    fn cursors(&self) -> Option<Arc<dyn Cursors>> {
        None
    }
}

/// The cursors of one read. A source never saves them itself: the engine does, with or after their rows.
pub trait Cursors: Send + Sync {
    /// Called about once a second during a read. Fails if the state store has.
    fn tick(&self) -> Result<()> {
        Ok(())
    }

    /// The records whose rows [`Reading::next`] has all returned, oldest first. Each is handed out once.
    fn take_settled(&self) -> Vec<RecordBatch>;
}

/// One thing that a read sends.
#[derive(Clone)]
pub enum Message {
    /// A table is about to be read, and has this schema now.
    Table(SchemaRef),
    /// Rows of the table that their schema names. Batches of one schema should share its `Arc`.
    Rows(RecordBatch),
    /// The table has no more rows. Not every source says so.
    End(String),
    /// A record of cursors that cover exactly the rows so far, which are one state of the source.
    Checkpoint(RecordBatch),
    /// A point from which another read could go on, given the table's rows so far.
    Reached {
        /// Its name.
        table: String,
        /// In the source's own terms.
        point: String,
    },
    /// Before the rows of a [resumable](TableRequest::is_resumable) table: they are worth keeping.
    Resumable {
        /// Its name.
        table: String,
        /// It goes on from [`TableRequest::reached`]. The rows that were kept then are due at its `End`.
        goes_on: bool,
    },
    /// The keys of rows that have changed or gone since some were kept. Those that still exist are sent again.
    Superseded(RecordBatch),
    /// Rows that the source says are gone.
    Delete(Deletion),
    /// A table could not be read to its end.
    Failed {
        /// Its name.
        table: String,
        /// Why.
        error: String,
    },
    /// Something that was passed over, or that the user should know.
    Note(String),
}

/// The source's own delete of the rows that meet every group of conditions.
#[derive(Clone, Debug)]
pub struct Deletion {
    /// The table's name.
    pub table: String,
    /// With none, every row goes.
    pub groups: Vec<ConditionGroup>,
    /// The children whose rows go too, each after its parent.
    pub relations: Vec<Relation>,
}

/// Conditions that are joined by AND, or by OR.
#[derive(Clone, Debug)]
pub struct ConditionGroup {
    /// One condition is enough. Otherwise all must hold.
    pub is_any: bool,
    /// Each on one column.
    pub conditions: Vec<Condition>,
}

/// A column equals a value.
#[derive(Clone, Debug)]
pub struct Condition {
    /// The column's name.
    pub column: String,
    /// The value is its first cell.
    pub value: RecordBatch,
    /// The value as the source encoded it, while it is unchanged. Stored fingerprints were taken over these bytes.
    pub encoded: Option<Vec<u8>>,
}

/// A child table, whose rows go with their parent's.
#[derive(Clone, Debug)]
pub struct Relation {
    /// Its name.
    pub table: String,
    /// Its parent's name.
    pub parent: String,
}
