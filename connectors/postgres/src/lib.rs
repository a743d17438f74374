//! PostgreSQL as a source, a destination and a store of cursors.

mod array_builder;
mod catalog;
mod check;
mod connection;
mod conninfo;
mod copy_format;
mod destination;
mod liveness;
mod numeric;
mod parts;
mod passfile;
mod replication;
mod replication_connection;
mod seed;
mod select;
mod server_error;
mod source;
mod sql;
mod state;
mod tls;
mod traffic;
mod types;
mod watch;

use std::sync::Arc;

use anyhow::Result;
use async_trait::async_trait;
use datakit_connector::{
    Access, BuiltIn, Connector, CursorTable, Destination, Environment, Selection, Settings, Slots, Source, Subscriber,
    Target, Watched, parts::PartStore, seed::TableSeed, state::StateStore,
};

use self::{connection::Server, conninfo::ConnectionInfo};

/// Its line in the registry.
pub const POSTGRES: BuiltIn = BuiltIn { descriptor: &datakit_spec::postgres::POSTGRES, open: &open };

const MOST_READERS_UNASKED: usize = 4;

/// One database.
struct Postgres {
    server: Arc<Server>,
    schema: Option<String>,
    readers: usize,
}

/// `connection_string` is a URL.
fn open(settings: &Settings, environment: &Environment) -> Result<Arc<dyn Connector>> {
    let info = ConnectionInfo::parse(&settings.required("connection_string")?, environment)?;
    let server = Server::new(info, settings.flag(&["row_security"])?.unwrap_or(false), environment)?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let readers = settings.count(&["concurrency"])?.unwrap_or(cores.clamp(2, MOST_READERS_UNASKED));
    Ok(Arc::new(Postgres {
        server: Arc::new(server),
        schema: settings.text(&["schema"]),
        readers: readers.clamp(1, 64),
    }))
}

#[async_trait]
impl Connector for Postgres {
    /// It calls `public.users` `users`, and a table of any other schema by its qualified name.
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>> {
        Ok(Box::new(source::PostgresSource::new(self.server.clone(), self.readers, input.query.clone())))
    }

    async fn destination(&self, _: &Selection) -> Result<Box<dyn Destination>> {
        Ok(Box::new(destination::PostgresDestination::new(self.server.clone(), self.schema.clone())))
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        Ok(Arc::new(state::PostgresState { server: self.server.clone(), schema: self.schema.clone() }))
    }

    fn part_store(&self, name: &str) -> Result<Option<Arc<dyn PartStore>>> {
        Ok(Some(Arc::new(parts::PostgresParts::new(self.server.clone(), sql::table(self.schema.as_deref(), name)))))
    }

    async fn check_reading(&self, _: &Selection) -> Result<Access> {
        self.reading_privileges().await.map(Access::Allowed)
    }

    async fn check_writing(&self, _: &Selection) -> Result<Access> {
        self.writing_privileges().await.map(Access::Allowed)
    }

    async fn tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        self.watched_tokens(watched).await
    }

    async fn listed_names(&self, targets: &[&Target]) -> Result<Vec<Vec<String>>> {
        let search_path = match &self.schema {
            Some(schema) => vec![schema.clone()],
            None => self.server.search_path().await?,
        };
        let names = |target: &&Target| {
            let name = sql::stored_name(&target.name);
            let listed = |schema: &String| match sql::stored_name(schema) {
                "public" if !name.contains('.') => name.to_string(),
                schema => format!("{schema}.{name}"),
            };
            target.namespace.as_ref().map_or(&search_path[..], std::slice::from_ref).iter().map(listed).collect()
        };
        Ok(targets.iter().map(names).collect())
    }

    fn subscribe(&self, subscriber: Subscriber) -> Result<Box<dyn Source>> {
        Ok(Box::new(replication::ReplicationSource::new(self.server.clone(), self.readers, subscriber)))
    }

    async fn unsubscribe(&self, subscriber: &Subscriber, cursors: Option<&CursorTable>) -> Result<Vec<String>> {
        replication::drop_own(&self.server, subscriber, cursors).await
    }

    fn slots(&self) -> Option<&dyn Slots> {
        Some(self)
    }

    async fn seed(&self, seed: &TableSeed) -> Result<bool> {
        seed::load(&self.server, seed).await
    }
}
