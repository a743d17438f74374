//! `~/.pgpass`, or the file that `PGPASSFILE` names.

use std::{fs, os::unix::fs::PermissionsExt};

use datakit_connector::Environment;
use postgres_secrets::{PgPass, pgpass::CredentialQuery};

#[derive(Clone, Default)]
pub struct Passfile {
    /// Each by itself, since libpq passes over a line that it cannot read.
    lines: Vec<PgPass>,
    /// Its path, if it is passed over because others may read it.
    pub exposed: Option<String>,
}

impl Passfile {
    pub fn load(environment: &Environment) -> Passfile {
        let usual = || Some(format!("{}/.pgpass", environment.get("HOME")?));
        let Some(path) = environment.get("PGPASSFILE").cloned().or_else(usual) else { return Passfile::default() };
        if fs::metadata(&path).is_ok_and(|file| file.permissions().mode() & 0o077 != 0) {
            return Passfile { exposed: Some(path), ..Passfile::default() };
        }
        let text = fs::read_to_string(path).unwrap_or_default();
        Passfile { lines: text.lines().filter_map(|line| line.parse().ok()).collect(), exposed: None }
    }

    pub fn password(&self, host: &str, port: u16, database: &str, user: &str) -> Option<String> {
        let host = if host.starts_with('/') { "localhost" } else { host };
        let query = CredentialQuery::default()
            .hostname(host)
            .and_then(|it| it.port(port)?.database(database)?.username(user))
            .ok()?;
        self.lines.iter().find_map(|line| line.find(&query).ok()?).map(|found| found.password)
    }
}
