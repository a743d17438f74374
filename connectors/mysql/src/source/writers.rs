//! The sessions that may yet commit a value which they have already taken.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Result, bail};
use datakit_connector::Error;
use serde::{Deserialize, Serialize};

use crate::connection::{Connection, error};

/// The server lists its transactions anew only once nobody has asked for a tenth of a second.
const PAUSE_MILLISECONDS: std::ops::Range<u64> = 110..400;
const MOST_TRIES: usize = 50;

/// By session: its transaction, or nothing while its statement has yet to start one. It is stored.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Writers(BTreeMap<String, Option<String>>);

/// Whether the user has PROCESS.
pub async fn may_see(connection: &mut Connection) -> Result<bool> {
    match connection.run("SELECT COUNT(*) FROM information_schema.INNODB_BUFFER_POOL_STATS").await {
        Err(error) if error::is_denied(&error) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

pub async fn pause() {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(PAUSE_MILLISECONDS))).await;
}

impl Writers {
    pub async fn read(connection: &mut Connection) -> Result<Writers> {
        // A statement takes its time before it waits for its table.
        let statements = "SELECT ID AS session FROM information_schema.PROCESSLIST
            WHERE ID <> CONNECTION_ID() AND INFO IS NOT NULL AND INFO NOT REGEXP '^[[:space:]]*(SELECT|SHOW|START|SET)[[:space:]]'";
        let statements = connection.records(statements).await?;
        let mut writers = BTreeMap::from_iter(statements.iter().map(|it| (it.text("session").to_string(), None)));
        connection.run("START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY").await?;
        for _ in 0..MOST_TRIES {
            // The list is fresh if it shows this very statement.
            let mark = format!("dk{:016x}", fastrand::u64(..));
            let query = format!(
                "SELECT trx_query LIKE '%{mark}%' AS is_ours, trx_mysql_thread_id AS session, trx_id AS id
                 FROM information_schema.INNODB_TRX WHERE trx_lock_structs > 0 OR trx_mysql_thread_id = CONNECTION_ID()"
            );
            let found = connection.records(&query).await?;
            if found.iter().any(|it| it.number("is_ours") == 1) {
                for it in found.iter().filter(|it| it.number("is_ours") == 0) {
                    // A prepared transaction may have no session.
                    let session = if it.number("session") == 0 {
                        format!("x{}", it.text("id"))
                    } else {
                        it.text("session").into()
                    };
                    writers.insert(session, Some(it.text("id").into()));
                }
                return connection.run("COMMIT").await.map(|()| Writers(writers));
            }
            pause().await;
        }
        bail!(Error::Transient(
            "the server's list of transactions is out of date, as others read INNODB_TRX all the time".into()
        ))
    }

    /// Keeps those that may still be at the same work.
    pub fn keep_open(&mut self, now: &Writers) {
        let still_open = |(session, transaction): (&String, &Option<String>)| match transaction {
            Some(_) => now.0.iter().find(|(_, its)| *its == transaction),
            None => now.0.get_key_value(session),
        };
        self.0 = self.0.iter().filter_map(still_open).map(|(session, it)| (session.clone(), it.clone())).collect();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_statement_is_followed_into_its_transaction_and_no_further() {
        let writers = |session: &str, id: Option<&str>| Writers([(session.into(), id.map(String::from))].into());
        let mut open = writers("7", None);
        for (now, is_open) in
            [(writers("7", Some("1")), true), (writers("x1", Some("1")), true), (writers("7", Some("2")), false)]
        {
            open.keep_open(&now);
            assert_eq!(!open.is_empty(), is_open);
        }
    }
}
