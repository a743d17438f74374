//! A table that is copied beside a stream, which goes on with its other tables and holds back its slot meanwhile.
//!
//! The copy saves where in the log it is. The stream then starts again, and reads that table's changes from there.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use datakit_connector::state::SavedCursors;

use super::{
    copy::CopyRequest,
    healing::CopiedAt,
    joined::JOINED,
    order::{ORDER_KEY, Order},
    start::Start,
    tables::{Followed, describe},
};
use crate::connection::Connection;

const POLL: Duration = Duration::from_millis(250);
/// For the stream to publish the tables.
const MOST_POLLS: usize = 240;

impl Start<'_> {
    /// Gives what sends the copy, and its checkpoint.
    pub async fn copy_aside(self) -> Result<impl Future<Output = Result<()>> + use<>> {
        let (connection, mut replication) = self.server.connect_for_replication().await?;
        let (_, name) = self.slot_names(&connection).await?;
        let tables = self.wait_until_published(&connection, &name).await?;
        let mut cursors =
            SavedCursors::load(self.request.cursors.as_ref().context("replication needs cursors")?).await?;
        let is_order_lost =
            cursors.get(ORDER_KEY).is_none() && tables.iter().any(|it| it.request.follows_unknown_records);
        ensure!(!is_order_lost, "an output has earlier change records of it");
        let (log, _) = super::start::identify(&mut replication, &name).await?;
        let request = CopyRequest {
            server: self.server,
            publication: &name,
            tables: &Vec::from_iter(&tables),
            readers: self.readers,
            log: &log,
            request: &self.request,
        };
        let mut copy = request.with_temporary_slot(&mut replication).await?;
        copy.offset = Order::saved(&cursors, None, false)?.unwrap_or_default().offset;
        connection.close().await;
        let out = self.out;
        Ok(async move {
            let lsn = copy.lsn;
            if let Some(error) = copy.send(&Vec::from_iter(&tables), BTreeMap::new(), &out).await?.into_values().next()
            {
                bail!(error);
            }
            let entry = |table: &Followed| {
                Ok((
                    format!("{JOINED}{}", table.request.name),
                    serde_json::to_string(&CopiedAt::new(&log, lsn, table))?,
                ))
            };
            out.checkpoint(cursors.advance(tables.iter().map(entry).collect::<Result<_>>()?)?, lsn).await
        })
    }

    /// The log has a table's changes only from then on.
    async fn wait_until_published(&self, connection: &Connection, name: &str) -> Result<Vec<Followed>> {
        for _ in 0..MOST_POLLS {
            let tables = self.follow(&describe(self.server, connection, name).await?, &self.request.tables)?;
            if tables.iter().all(|table| table.is_published) {
                return Ok(tables);
            }
            tokio::time::sleep(POLL).await;
        }
        bail!("the stream has not published it")
    }
}
