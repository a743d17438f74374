//! The publication, which tells the server whose changes to send. It has the name of its slot.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::Deserialize;
use tokio_postgres::error::SqlState;

use crate::{
    connection::Connection,
    server_error,
    sql::{self, literal},
};

/// The first version that can send stored generated columns. It also refuses an UPDATE or a DELETE if the replica
/// identity has a generated column that is not sent.
pub const GENERATED_COLUMNS: u32 = 18;
const SENDS_GENERATED: &str = "(publish_generated_columns = stored)";

#[derive(Deserialize)]
pub struct Publication {
    /// Differs once it has been altered, other than in its tables.
    pub version: String,
    pub sends_generated: bool,
    /// In order. None for one that has a row filter or a column list.
    pub tables: Vec<Option<u32>>,
    has_every_kind: bool,
    is_owned: bool,
}

pub async fn find(connection: &Connection, name: &str) -> Result<Option<Publication>> {
    let query = format!(
        "SELECT p.xmin::text AS version, coalesce(to_jsonb(p) ->> 'pubgencols' = 's', false) AS sends_generated,
           pg_has_role(pubowner, 'USAGE') AS is_owned,
           pubinsert AND pubupdate AND pubdelete AND pubtruncate AND NOT puballtables
           AND to_jsonb(p) ->> 'pubviaroot' IS DISTINCT FROM 'true' AS has_every_kind,
           ARRAY(SELECT CASE WHEN coalesce(to_jsonb(r) ->> 'prqual', to_jsonb(r) ->> 'prattrs') IS NULL THEN prrelid::int8 END
                 FROM pg_publication_rel r WHERE prpubid = p.oid ORDER BY prrelid) AS tables
         FROM pg_publication p WHERE pubname = {}",
        literal(name)
    );
    Ok(connection.rows(&query).await?.pop())
}

/// Makes the publication hold every change of exactly these tables, by oid. One that does so already is left alone, so
/// an administrator may make it.
pub async fn publish(
    connection: &Connection,
    name: &str,
    tables: &BTreeMap<u32, String>,
    needs_generated: bool,
) -> Result<()> {
    let list = sql::list(tables.values().map(|table| format!("ONLY {table}")));
    let has_generated = connection.version >= GENERATED_COLUMNS;
    let (mut statements, mut grant) = (Vec::new(), String::new());
    match find(connection, name).await? {
        None => {
            let tables = if list.is_empty() { list } else { format!(" FOR TABLE {list}") };
            let options = if has_generated { format!(" WITH {SENDS_GENERATED}") } else { String::new() };
            statements.push(format!("CREATE PUBLICATION {name}{tables}{options}"));
            let query = "SELECT format('run GRANT CREATE ON DATABASE %I TO %I, and ', current_database(), current_user)
                         WHERE NOT has_database_privilege(current_database(), 'CREATE')";
            grant = connection.value(query).await?.unwrap_or_default();
        }
        Some(found) => {
            ensure!(
                found.has_every_kind,
                "the publication {name} leaves out some changes; drop it, and the next run makes it again"
            );
            // Before a table needs it, since the application may add such a column between two runs.
            if has_generated && !found.sends_generated && (found.is_owned || needs_generated) {
                statements.push(format!("ALTER PUBLICATION {name} SET {SENDS_GENERATED}"));
            }
            let wanted = Vec::from_iter(tables.keys().copied().map(Some));
            if !list.is_empty() && found.tables != wanted {
                statements.push(format!("ALTER PUBLICATION {name} SET TABLE {list}"));
            }
        }
    }
    let statements = statements.join("; ");
    if statements.is_empty() {
        return Ok(());
    }
    connection.run(&statements).await.map_err(|error| match is_forbidden(&error) {
        true => error.context(format!(
            "cannot publish the tables; {grant}use their owner, or have an administrator run {statements}"
        )),
        false => error.context("cannot publish the tables"),
    })
}

pub fn is_forbidden(error: &anyhow::Error) -> bool {
    server_error::code(error) == Some(&SqlState::INSUFFICIENT_PRIVILEGE)
}

/// Takes out of the publications whose names start so each table that has changed in a way that makes its own UPDATEs
/// fail while it is published. It is copied again once it can be followed.
pub async fn release_blocked_tables(connection: &Connection, prefix: &str) -> Result<()> {
    #[derive(Deserialize)]
    struct Blocked {
        statement: String,
    }
    let has_virtual = match connection.version >= GENERATED_COLUMNS {
        true => "EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attgenerated = 'v' AND NOT attisdropped)",
        false => "false",
    };
    let query = format!(
        "SELECT format('ALTER PUBLICATION %I DROP TABLE ONLY %s', p.pubname, c.oid::regclass) AS statement
         FROM pg_publication p JOIN pg_publication_rel r ON r.prpubid = p.oid JOIN pg_class c ON c.oid = r.prrelid
         WHERE starts_with(p.pubname::text, {}) AND pg_has_role(p.pubowner, 'USAGE') AND c.relkind = 'r'
           AND CASE c.relreplident WHEN 'f' THEN {has_virtual}
             ELSE NOT EXISTS (SELECT FROM pg_index i WHERE {IS_IDENTITY}) END",
        literal(prefix)
    );
    let blocked: Vec<Blocked> = connection.rows(&query).await?;
    for Blocked { statement } in blocked {
        connection.run(&statement).await?;
    }
    Ok(())
}

/// Whether the index `i` is the one that tells the rows of the table `c` apart.
pub const IS_IDENTITY: &str = "i.indrelid = c.oid AND i.indimmediate AND (i.indisvalid OR c.relkind = 'p')
    AND CASE c.relreplident WHEN 'i' THEN i.indisreplident WHEN 'n' THEN false ELSE i.indisprimary END";

/// Says in the publication's comment which Store's watcher may drop the slot once its Transform is gone. It is stored.
/// Only the publication's owner can comment, and a slot with no such comment is never dropped.
pub async fn sign(connection: &Connection, name: &str, store_uid: Option<&str>, owner: &str) -> Result<()> {
    let comment = store_uid.map_or_else(|| "NULL".into(), |uid| literal(&format!("datakit {uid} {owner}")));
    let is_due = format!(
        "EXISTS (SELECT FROM pg_publication WHERE pubname = {} AND pg_has_role(pubowner, 'USAGE')
           AND obj_description(oid, 'pg_publication') IS DISTINCT FROM {comment})",
        literal(name)
    );
    if connection.is_true(&is_due).await? {
        connection.run(&format!("COMMENT ON PUBLICATION {name} IS {comment}")).await?;
    }
    Ok(())
}

/// The uid that [`sign`] was given.
pub async fn signer(connection: &Connection, name: &str) -> Result<Option<String>> {
    let query =
        format!("SELECT obj_description(oid, 'pg_publication') FROM pg_publication WHERE pubname = {}", literal(name));
    let comment = connection.value(&query).await?.unwrap_or_default();
    Ok(comment.strip_prefix("datakit ").and_then(|rest| rest.split(' ').next()).map(String::from))
}

/// Says what it did, if there was one.
pub async fn drop_publication(connection: &Connection, name: &str) -> Result<Option<String>> {
    let Some(found) = find(connection, name).await? else { return Ok(None) };
    if !found.is_owned {
        return Ok(Some(format!("left the publication {name}, which another user owns")));
    }
    connection.run(&format!("DROP PUBLICATION {name}")).await?;
    Ok(Some(format!("dropped the publication {name}")))
}
