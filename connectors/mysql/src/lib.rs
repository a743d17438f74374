//! MySQL and MariaDB as sources.

mod batch;
mod binlog;
mod catalog;
mod check;
mod connection;
mod gtids;
mod input;
mod outbox;
mod point;
mod select;
mod snapshot;
mod source;
mod sql;
mod types;
mod values;
mod watch;

use std::sync::Arc;

use anyhow::{Result, bail};
use async_trait::async_trait;
use datakit_connector::{
    Access, BuiltIn, Connector, Destination, Environment, Selection, Settings, Source, Subscriber, Watched,
    state::StateStore,
};

use self::connection::Server;

/// Its line in the registry.
pub const MYSQL: BuiltIn = BuiltIn { descriptor: &datakit_spec::mysql::MYSQL, open: &open };

const ONLY_A_SOURCE: &str =
    "the built-in connector only reads MySQL; to write, give the Connector a spec.plugin.destination";

/// One database.
struct Mysql(Arc<Server>);

fn open(settings: &Settings, environment: &Environment) -> Result<Arc<dyn Connector>> {
    Ok(Arc::new(Mysql(Arc::new(Server::new(settings, environment)?))))
}

#[async_trait]
impl Connector for Mysql {
    fn source(&self, input: &Selection) -> Result<Box<dyn Source>> {
        Ok(Box::new(source::MysqlSource::new(self.0.clone(), input.query.clone())))
    }

    async fn destination(&self, _: &Selection) -> Result<Box<dyn Destination>> {
        bail!(ONLY_A_SOURCE)
    }

    async fn state_store(&self) -> Result<Arc<dyn StateStore>> {
        bail!(ONLY_A_SOURCE)
    }

    async fn check_reading(&self, _: &Selection) -> Result<Access> {
        check::reading(&self.0).await.map(Access::Allowed)
    }

    async fn check_writing(&self, _: &Selection) -> Result<Access> {
        bail!(ONLY_A_SOURCE)
    }

    async fn tokens(&self, watched: &[Watched]) -> Result<Vec<Result<String>>> {
        watch::tokens(&self.0, watched).await
    }

    fn subscribe(&self, subscriber: Subscriber) -> Result<Box<dyn Source>> {
        Ok(Box::new(binlog::BinlogSource::new(self.0.clone(), subscriber.name)))
    }
}
