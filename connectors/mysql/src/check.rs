//! What a login may do, and the statement that would let it do the rest.

use anyhow::{Result, ensure};

use crate::{
    binlog,
    catalog::Catalog,
    connection::{Connection, Server},
    source, sql,
};

const DAY_SECONDS: u64 = 86_400;

/// Says what may be read, or fails if nothing may.
pub async fn reading(server: &Server) -> Result<String> {
    let mut connection = Connection::open(server).await?;
    let (account, database) = (connection.account.clone(), sql::identifier(&server.database));
    let tables = Catalog::read(&mut connection).await?.0;
    let readable = tables.values().filter(|table| table.columns.iter().any(|column| column.may_select)).count();
    ensure!(
        readable > 0 || tables.is_empty(),
        "this user may read none of the tables; run: GRANT SELECT ON {database}.* TO {account}"
    );
    let mut findings = vec![format!("may read {readable} of {} tables and views", tables.len())];
    if !source::may_see_writers(&mut connection).await? {
        findings.push(format!("for a cursor, run: GRANT PROCESS ON *.* TO {account}"));
    }
    let mut fixes = binlog::unmet_prerequisites(server, &mut connection).await?;
    let grants = connection.records("SHOW GRANTS").await?;
    let may_lock =
        grants.iter().flat_map(|it| it.values()).any(|it| it.contains("LOCK TABLES") || it.contains("ALL PRIVILEGES"));
    if !may_lock && !connection.is_mariadb {
        fixes.push(format!("GRANT LOCK TABLES ON {database}.* TO {account}"));
    }
    let retention = connection.record("SELECT @@binlog_expire_logs_seconds AS seconds").await?.number("seconds");
    if (1..DAY_SECONDS).contains(&retention) {
        fixes.push(format!("SET GLOBAL binlog_expire_logs_seconds = {}", 7 * DAY_SECONDS));
    }
    findings.push(if fixes.is_empty() {
        "may replicate them".into()
    } else {
        format!("to replicate them: {}", fixes.join("; "))
    });
    connection.close().await;
    Ok(findings.join("; "))
}
