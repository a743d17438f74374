//! What a login may do, from the catalog alone.

use anyhow::{Result, bail, ensure};
use serde::Deserialize;

use crate::{Postgres, sql::literal};

#[derive(Deserialize)]
struct Privileges {
    login: String,
    schema: Option<String>,
    tables: u64,
    readable: u64,
    writable: u64,
    may_create: Option<bool>,
    may_stage: bool,
    is_read_only: bool,
    /// It may read the log, but not make the publication that says what to read.
    lacks_publishing: bool,
}

impl Postgres {
    /// Says what may be read, or fails if nothing may.
    pub async fn reading_privileges(&self) -> Result<String> {
        let Privileges { login, tables, readable, lacks_publishing, .. } = self.privileges().await?;
        ensure!(
            readable > 0 || tables == 0,
            "{login} may read none of the tables; grant it USAGE on a schema and SELECT"
        );
        let grant = if lacks_publishing { "; to replicate them, grant it CREATE on the database" } else { "" };
        Ok(format!("may read {readable} of {tables} tables and views{grant}"))
    }

    /// Says what may be written, or fails if nothing may.
    pub async fn writing_privileges(&self) -> Result<String> {
        let Privileges { login, schema, writable, may_create, may_stage, is_read_only, .. } = self.privileges().await?;
        ensure!(!is_read_only, "the server is a standby, or {login} is read-only; change the Store's host or login");
        ensure!(may_stage, "{login} may not make temporary tables; grant it TEMPORARY on the database");
        let schema = schema.unwrap_or_else(|| "public".into());
        match may_create {
            Some(true) => Ok(format!("may create tables in the schema {schema}")),
            _ if writable > 0 => {
                Ok(format!("may create no table in the schema {schema}; existing tables that it may write: {writable}"))
            }
            _ => bail!(
                "{login} may write no table; grant it CREATE on the schema {schema}, or change spec.connection.schema"
            ),
        }
    }

    async fn privileges(&self) -> Result<Privileges> {
        let connection = self.server.connect().await?;
        let schema =
            self.schema.as_deref().map_or_else(|| "current_schema()".into(), |name| format!("{}::name", literal(name)));
        let writes = ["SELECT", "INSERT", "UPDATE", "DELETE"].map(|it| format!("has_table_privilege(c.oid, '{it}')"));
        let query = format!(
            "SELECT current_user AS login, {schema} AS schema, count(*) AS tables,
                count(*) FILTER (WHERE has_schema_privilege(n.oid, 'USAGE') AND has_any_column_privilege(c.oid, 'SELECT')) AS readable,
                count(*) FILTER (WHERE has_schema_privilege(n.oid, 'USAGE') AND c.relkind IN ('r', 'p') AND {}) AS writable,
                (SELECT has_schema_privilege(oid, 'CREATE') FROM pg_namespace WHERE nspname = {schema}) AS may_create,
                has_database_privilege(current_database(), 'TEMPORARY') AS may_stage,
                NOT has_database_privilege(current_database(), 'CREATE') AND EXISTS (
                  SELECT FROM pg_roles WHERE rolname = current_user AND rolreplication
                    OR rolname = 'rds_replication' AND pg_has_role(oid, 'MEMBER')) AS lacks_publishing,
                current_setting('transaction_read_only')::boolean AS is_read_only
             FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
             WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'",
            writes.join(" AND ")
        );
        connection.run(&(self.server.begin(&connection, "") + &self.server.set_search_path())).await?;
        let found = connection.rows(&query).await?.pop();
        connection.run("ROLLBACK").await?;
        connection.close().await;
        found.ok_or_else(|| anyhow::anyhow!("the server gave no answer"))
    }
}
