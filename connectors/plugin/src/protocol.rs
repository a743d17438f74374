//! The messages of `cloudquery.plugin.v3.Plugin` that the runner uses.

use arrow_buffer::Buffer;
use prost::{
    DecodeError, Message, Oneof,
    bytes::{Buf, BufMut, Bytes},
    encoding::{self, DecodeContext, WireType},
};

pub const GET_VERSIONS: &str = "/cloudquery.discovery.v1.Discovery/GetVersions";
pub const GET_NAME: &str = "/cloudquery.plugin.v3.Plugin/GetName";
pub const GET_SPEC_SCHEMA: &str = "/cloudquery.plugin.v3.Plugin/GetSpecSchema";
pub const INIT: &str = "/cloudquery.plugin.v3.Plugin/Init";
pub const GET_TABLES: &str = "/cloudquery.plugin.v3.Plugin/GetTables";
pub const SYNC: &str = "/cloudquery.plugin.v3.Plugin/Sync";
pub const READ: &str = "/cloudquery.plugin.v3.Plugin/Read";
pub const WRITE: &str = "/cloudquery.plugin.v3.Plugin/Write";
pub const CLOSE: &str = "/cloudquery.plugin.v3.Plugin/Close";

pub const VERSION: i32 = 3;

/// Go plugins send up to 100 MiB.
pub const MAX_INCOMING_BYTES: usize = 101 << 20;
/// The other SDKs accept 4 MiB, of which the envelope takes a little.
pub const MAX_OUTGOING_BYTES: usize = (4 << 20) - 64;

/// Any message whose one field is an Arrow IPC stream.
#[derive(Clone, PartialEq, Message)]
pub struct Arrow {
    #[prost(bytes = "bytes", tag = "1")]
    pub stream: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct Versions {
    #[prost(int32, repeated, tag = "1")]
    pub versions: Vec<i32>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Name {
    #[prost(string, tag = "1")]
    pub name: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct SpecSchema {
    #[prost(string, tag = "1")]
    pub json_schema: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Init {
    #[prost(bytes = "vec", tag = "1")]
    pub spec: Vec<u8>,
    #[prost(string, tag = "3")]
    pub invocation_id: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct GetTables {
    #[prost(string, repeated, tag = "1")]
    pub tables: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Tables {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub tables: Vec<Bytes>,
}

#[derive(Clone, PartialEq, Message)]
pub struct SyncRequest {
    #[prost(string, repeated, tag = "1")]
    pub tables: Vec<String>,
    #[prost(bool, tag = "3")]
    pub skip_dependent_tables: bool,
    #[prost(message, optional, tag = "5")]
    pub backend: Option<BackendOptions>,
    #[prost(message, optional, tag = "6")]
    pub shard: Option<Shard>,
    #[prost(bool, tag = "7")]
    pub with_error_messages: bool,
    #[prost(bool, tag = "8")]
    pub supports_checkpoints: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct BackendOptions {
    #[prost(string, tag = "1")]
    pub table_name: String,
    #[prost(string, tag = "2")]
    pub connection: String,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Shard {
    /// From 1.
    #[prost(uint32, tag = "1")]
    pub num: u32,
    #[prost(uint32, tag = "2")]
    pub total: u32,
}

#[derive(Clone, PartialEq, Message)]
pub struct SyncResponse {
    #[prost(oneof = "Synced", tags = "1, 2, 3, 4, 5")]
    pub message: Option<Synced>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Synced {
    #[prost(message, tag = "1")]
    Migrate(Arrow),
    #[prost(message, tag = "2")]
    Insert(Arrow),
    #[prost(message, tag = "3")]
    DeleteRecord(DeleteRecord),
    #[prost(message, tag = "4")]
    Error(TableError),
    #[prost(message, tag = "5")]
    Checkpoint(Arrow),
}

#[derive(Clone, PartialEq, Message)]
pub struct TableError {
    #[prost(string, tag = "1")]
    pub table_name: String,
    #[prost(string, tag = "2")]
    pub error: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct DeleteRecord {
    #[prost(string, tag = "1")]
    pub table_name: String,
    #[prost(message, repeated, tag = "2")]
    pub where_clause: Vec<PredicateGroup>,
    #[prost(message, repeated, tag = "3")]
    pub table_relations: Vec<TableRelation>,
}

#[derive(Clone, PartialEq, Message)]
pub struct PredicateGroup {
    #[prost(int32, tag = "1")]
    pub grouping_type: i32,
    #[prost(message, repeated, tag = "2")]
    pub predicates: Vec<Predicate>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Predicate {
    #[prost(int32, tag = "1")]
    pub operator: i32,
    #[prost(string, tag = "2")]
    pub column: String,
    /// The value, as the first cell of a record.
    #[prost(bytes = "bytes", tag = "3")]
    pub record: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct TableRelation {
    #[prost(string, tag = "1")]
    pub table_name: String,
    #[prost(string, tag = "2")]
    pub parent_table: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct WriteRequest {
    #[prost(oneof = "Write", tags = "1, 2, 3, 4")]
    pub message: Option<Write>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum Write {
    #[prost(message, tag = "1")]
    Migrate(Migrate),
    #[prost(message, tag = "2")]
    Insert(Insert),
    #[prost(message, tag = "3")]
    DeleteStale(DeleteStale),
    #[prost(message, tag = "4")]
    DeleteRecord(DeleteRecord),
}

#[derive(Clone, PartialEq, Message)]
pub struct Migrate {
    #[prost(bytes = "bytes", tag = "1")]
    pub table: Bytes,
    #[prost(bool, tag = "2")]
    pub force: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct DeleteStale {
    #[prost(string, tag = "2")]
    pub source_name: String,
    #[prost(message, optional, tag = "3")]
    pub sync_time: Option<Timestamp>,
    #[prost(string, tag = "4")]
    pub table_name: String,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Timestamp {
    #[prost(int64, tag = "1")]
    pub seconds: i64,
    #[prost(int32, tag = "2")]
    pub nanos: i32,
}

/// On the wire an [`Arrow`]. Its stream stays in pieces, so that columns are sent from where they arrived.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Insert(pub Vec<Buffer>);

impl Insert {
    pub fn size(&self) -> usize {
        self.0.iter().map(Buffer::len).sum()
    }

    pub fn joined(&self) -> Bytes {
        self.0.iter().map(Buffer::as_slice).collect::<Vec<_>>().concat().into()
    }
}

impl From<Bytes> for Insert {
    fn from(stream: Bytes) -> Insert {
        Insert(vec![stream.into()])
    }
}

impl Message for Insert {
    fn encode_raw(&self, out: &mut impl BufMut) {
        encoding::encode_key(1, WireType::LengthDelimited, out);
        encoding::encode_varint(self.size() as u64, out);
        self.0.iter().for_each(|piece| out.put_slice(piece));
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: WireType,
        from: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        let mut arrow = Arrow::default();
        arrow.merge_field(tag, wire_type, from, context)?;
        if !arrow.stream.is_empty() {
            *self = arrow.stream.into();
        }
        Ok(())
    }

    fn encoded_len(&self) -> usize {
        let size = self.size();
        encoding::key_len(1) + encoding::encoded_len_varint(size as u64) + size
    }

    fn clear(&mut self) {
        self.0.clear();
    }
}
