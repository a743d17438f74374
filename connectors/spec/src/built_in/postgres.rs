//! PostgreSQL.

use anyhow::{Context, Result, ensure};

use crate::{
    Descriptor, Holds, Setting, StoreSettings,
    location::{Location, Request},
    url::{Url, percent_decode},
};

/// The settings that a connection string is made of.
pub const LOGIN_KEYS: &[&str] = &["host", "port", "database", "dbname", "username", "user", "password", "sslmode"];
/// Those that go into it as parameters.
pub const DRIVER_KEYS: &[&str] = &[
    "application_name",
    "channel_binding",
    "connect_timeout",
    "options",
    "search_path",
    "sslcert",
    "sslkey",
    "sslrootcert",
    "target_session_attrs",
];
const DEFAULT_SCHEMA: &str = "public";
const DEFAULT_PORT: &str = "5432";

/// One database.
pub const POSTGRES: Descriptor = Descriptor {
    settings: &[
        (Setting::StoreOnly, LOGIN_KEYS),
        (Setting::StoreOnly, DRIVER_KEYS),
        // An input's tables are found from the Store alone.
        (Setting::Writing, &["schema"]),
        (Setting::Shared, &["connection_string", "row_security", "concurrency"]),
    ],
    secret_settings: &["password"],
    secret_variables: &["PGPASSWORD"],
    default_schema: Some(DEFAULT_SCHEMA),
    name_bytes: Some(63),
    reads_by_column: true,
    reads_queries: true,
    replicates: true,
    keeps_slots: true,
    watches_by_query: true,
    takes_seeds: true,
    urls: Some((&["postgresql", "postgres"], locate)),
    lineage_name,
    ..Descriptor::basic(&["postgres", "postgresql"], "PostgreSQL", Holds::Tables)
};

fn lineage_name(store: &dyn StoreSettings, table: &str) -> Option<(String, String)> {
    let (address, database) = match store.written(&["connection_string"]) {
        Some(url) => public_parts(&Url::parse(&url)?)?,
        None => {
            let port = store.public(&["port"]).unwrap_or_else(|| DEFAULT_PORT.into());
            (format!("{}:{port}", store.public(&["host"])?), store.public(&["database", "dbname"])?)
        }
    };
    let schema = store.public(&["schema"]).unwrap_or_else(|| DEFAULT_SCHEMA.into());
    let table = if table.contains('.') { table.into() } else { format!("{schema}.{table}") };
    Some((format!("postgres://{address}"), format!("{database}.{table}")))
}

/// The `host:port` and the database. An `@` in the query may be the end of a password, whose start they would then be.
fn public_parts(url: &Url) -> Option<(String, String)> {
    let database = url.path?;
    let has_port = url.authority.rsplit(']').next()?.contains(':');
    let address = if has_port { url.authority.into() } else { format!("{}:{DEFAULT_PORT}", url.authority) };
    (!url.query.contains('@') && !address.contains("${") && !database.contains("${"))
        .then(|| (address, database.into()))
}

fn locate(request: &Request, location: &mut Location) -> Result<()> {
    let Request { url, environment, .. } = request;
    let mut parameters = request.parameters();
    let password = parameters.remove("password").unwrap_or_else(|| percent_decode(url.password));
    if !password.is_empty() && location.take_whole_url(request) {
        return Ok(());
    }
    ensure!(!url.authority.contains(','), "for several hosts, export the URL with its password, and give that");
    let (host, port) = url.addresses().next().unwrap_or_default();
    // What is not a port may be the start of a password that has a / in it.
    let port = port.unwrap_or(DEFAULT_PORT).parse::<u16>().ok();
    let port = port.context("the port is not a number; percent-encode any / or ? in the password")?;
    location.connection.insert("port".into(), port.into());
    let parts = [("host", host), ("database", url.path.unwrap_or_default()), ("username", url.user)];
    parameters
        .extend(parts.into_iter().filter(|(_, it)| !it.is_empty()).map(|(key, it)| (key.into(), percent_decode(it))));
    parameters.remove("pgbouncer");
    if let Some(password) = Some(&password).filter(|it| !it.is_empty()).or(environment.get("PGPASSWORD")) {
        location.set_secret(request, "password", "PGPASSWORD", password);
    }
    location.take_parameters(parameters, &[LOGIN_KEYS, DRIVER_KEYS, &["schema"]].concat())
}
