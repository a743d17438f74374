//! How many rows a transaction has inserted, updated and deleted.

use anyhow::{Context, Result};
use datakit_connector::RowCounts;

use crate::{
    connection::Connection,
    sql::{self, literal},
};

/// A JSON array for [`parse`], over these `WITH` queries of merge `n`.
pub fn of_queries(n: usize, queries: &[String]) -> String {
    let count = |verb| match queries.iter().any(|query| query.starts_with(&format!("{verb}_{n} "))) {
        true => format!("(SELECT count(*) FROM {verb}_{n})"),
        false => "0".into(),
    };
    format!("json_build_array({})", sql::list(["inserted", "updated", "deleted"].map(count)))
}

pub fn parse(json: Option<String>) -> Result<Vec<RowCounts>> {
    let counts: Vec<[u64; 3]> = serde_json::from_str(&json.context("the server gave no answer")?)?;
    Ok(counts.into_iter().map(|[inserted, updated, deleted]| RowCounts { inserted, updated, deleted }).collect())
}

/// By the server's statistics, for statements that return no counts. Only the difference of two calls means anything.
pub async fn so_far(connection: &Connection, table: &str) -> Result<RowCounts> {
    let count = |verb| format!("coalesce(pg_stat_get_xact_tuples_{verb}(to_regclass({})), 0)", literal(table));
    let counts = sql::list(["inserted", "updated", "deleted"].map(count));
    let json = connection.value(&format!("SELECT json_build_array(json_build_array({counts}))")).await?;
    parse(json)?.pop().context("the server gave no answer")
}

pub async fn since(connection: &Connection, table: &str, before: RowCounts) -> Result<RowCounts> {
    let now = so_far(connection, table).await?;
    Ok(RowCounts {
        inserted: now.inserted.saturating_sub(before.inserted),
        updated: now.updated.saturating_sub(before.updated),
        deleted: now.deleted.saturating_sub(before.deleted),
    })
}
