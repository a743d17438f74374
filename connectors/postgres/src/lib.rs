//! PostgreSQL as a source, a destination and a store of cursors.

mod array_builder;
mod catalog;
mod check;
mod connection;
mod conninfo;
mod copy_format;
mod destination;
mod lending;
mod liveness;
mod messages;
mod numeric;
mod replication;
mod replication_connection;
mod select;
mod server_error;
mod socket;
mod source;
mod sql;
mod state;
mod tls;
mod types;
mod watch;

use std::sync::Arc;

use anyhow::Result;
use datakit_connector::{CursorTable, Destination, Environment, Settings, Source, state::StateStore};

pub use self::{
    connection::Connection,
    replication::{Subscriber, slot_prefix},
    sql::{MAX_NAME_BYTES, identifier, stored_name},
};
use self::{connection::Server, conninfo::ConnectionInfo};

/// The settings that are read besides the parts of the connection string.
pub const KEYS: [&str; 4] = ["connection_string", "schema", "row_security", "concurrency"];

const MOST_READERS_UNASKED: usize = 4;

/// The type of a new column that a DataSet declares. It is never the DataSet's own text.
pub fn column_type(declared: &str) -> String {
    let field = datakit_connector::text::declared_field("", declared, true);
    field.map_or_else(|| "text".into(), |field| types::SqlType::for_field(&field).to_string())
}

/// One database.
pub struct Postgres {
    server: Arc<Server>,
    schema: Option<String>,
    readers: usize,
}

impl Postgres {
    /// `connection_string` is a URL. Nothing is connected to yet.
    pub fn new(settings: &Settings, environment: &Environment) -> Result<Postgres> {
        let info = ConnectionInfo::parse(&settings.required("connection_string")?, environment)?;
        let server = Server::new(info, settings.flag(&["row_security"])?.unwrap_or(false), environment)?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let readers = settings.count(&["concurrency"])?.unwrap_or(cores.clamp(2, MOST_READERS_UNASKED));
        Ok(Postgres { server: Arc::new(server), schema: settings.text(&["schema"]), readers: readers.clamp(1, 64) })
    }

    /// For statements of the caller's own. Each transaction should start with [`search_path`](Self::search_path).
    pub async fn connect(&self) -> Result<Connection> {
        self.server.connect().await
    }

    /// The statement that sets it for one transaction, if the connection string has one.
    pub fn search_path(&self) -> String {
        self.server.set_search_path()
    }

    /// It calls `public.users` `users`, and a table of any other schema by its qualified name.
    pub fn source(&self) -> Box<dyn Source> {
        Box::new(source::PostgresSource::new(self.server.clone(), self.readers))
    }

    /// Sends [change records](datakit_connector::changes), through a slot and a publication that it makes.
    pub fn subscribe(&self, subscriber: Subscriber) -> Box<dyn Source> {
        Box::new(replication::ReplicationSource::new(self.server.clone(), self.readers, subscriber))
    }

    /// Drops what [`subscribe`](Self::subscribe) has made on the server, and says what that was. The `cursors` may name
    /// a slot, so they are reset afterwards.
    pub async fn unsubscribe(&self, subscriber: &Subscriber, cursors: Option<&CursorTable>) -> Result<Vec<String>> {
        replication::drop_own(&self.server, subscriber, cursors).await
    }

    /// Writes its tables.
    pub fn destination(&self) -> Box<dyn Destination> {
        Box::new(destination::PostgresDestination::new(self.server.clone(), self.schema.clone()))
    }

    /// Keeps cursors in tables there.
    pub fn state_store(&self) -> Arc<dyn StateStore> {
        Arc::new(state::PostgresState { server: self.server.clone(), schema: self.schema.clone() })
    }
}
