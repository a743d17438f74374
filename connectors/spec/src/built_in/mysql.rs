//! MySQL and MariaDB.

use anyhow::{Context, Result, ensure};

use crate::{
    Descriptor, Holds, Setting, StoreSettings,
    location::{Location, Request, Variables},
    tables,
    url::{Url, percent_decode},
};

/// Of the server.
pub const DEFAULT_PORT: u16 = 3306;
const SCHEMES: &[&str] = &["mysql", "mariadb"];
/// The settings that a URL may have as parameters.
const PARAMETERS: &[&str] = &["ssl_mode", "ssl_ca", "ssl_cert", "ssl_key", "connect_timeout", "zero_dates_as_null"];

/// One database.
pub const MYSQL: Descriptor = Descriptor {
    settings: &[
        (Setting::StoreOnly, &["host", "port", "database", "dbname", "username", "user", "password"]),
        (Setting::StoreOnly, PARAMETERS),
        (Setting::StoreOnly, &["connection_string"]),
        (Setting::Shared, &["concurrency"]),
    ],
    secret_settings: &["password", "ssl_key"],
    secret_variables: &["MYSQL_PWD"],
    writes: false,
    divides_among_pods: false,
    qualifies_by_database: true,
    reads_by_column: true,
    reads_queries: true,
    replicates: true,
    watches_by_query: true,
    urls: Some((SCHEMES, locate)),
    lineage_name,
    ..Descriptor::basic(SCHEMES, "MySQL", Holds::Tables)
};

/// What a URL says, under the names of the settings. An error quotes no value.
pub fn settings_of(text: &str) -> Result<Variables> {
    let url = Url::parse(text).filter(|url| SCHEMES.contains(&url.scheme));
    let url = url.context("write it as mysql://user:password@host:port/database")?;
    ensure!(!url.authority.contains(','), "it has several hosts; name one");
    let mut settings = Variables::new();
    for (key, value) in url.pairs() {
        let key = key.replace('-', "_");
        ensure!(
            PARAMETERS.contains(&key.as_str()),
            "a parameter is not one of {}; percent-encode any ? in the password",
            PARAMETERS.join(", ")
        );
        settings.insert(key, percent_decode(value.unwrap_or_default()));
    }
    let (host, port) = url.addresses().next().unwrap_or_default();
    // What is not a port may be the start of a password that has a / in it.
    let is_number = port.is_none_or(|port| port.parse::<u16>().is_ok());
    ensure!(is_number, "the port is not a number; percent-encode any / or ? in the password");
    let parts = [
        ("host", host),
        ("port", port.unwrap_or_default()),
        ("database", url.path.unwrap_or_default()),
        ("username", url.user),
        ("password", url.password),
    ];
    settings
        .extend(parts.into_iter().filter(|(_, it)| !it.is_empty()).map(|(key, it)| (key.into(), percent_decode(it))));
    Ok(settings)
}

fn lineage_name(store: &dyn StoreSettings, table: &str) -> Option<(String, String)> {
    let url = store.written(&["connection_string"]).map(|url| settings_of(&url)).transpose().ok()?.unwrap_or_default();
    let public = |keys: &[&str]| store.public(keys).or(url.get(keys[0]).cloned()).filter(|it| !it.contains("${"));
    let (host, database) = (public(&["host"])?, public(&["database", "dbname"])?);
    let port = public(&["port"]).unwrap_or(DEFAULT_PORT.to_string());
    Some((format!("mysql://{host}:{port}"), format!("{database}.{}", tables::within(&database, table))))
}

fn locate(request: &Request, location: &mut Location) -> Result<()> {
    let Request { text, environment, .. } = request;
    let mut settings = settings_of(text)?;
    ensure!(settings.contains_key("database"), "it names no database; end it with /NAME");
    let password = settings.remove("password");
    if password.is_some() && location.take_whole_url(request) {
        return Ok(());
    }
    if let Some(password) = password.as_ref().or(environment.get("MYSQL_PWD")) {
        location.set_secret(request, "password", "MYSQL_PWD", password);
    }
    let port = settings.remove("port").map_or(Ok(DEFAULT_PORT), |port| port.parse())?;
    location.connection.insert("port".into(), port.into());
    settings.iter().for_each(|(key, value)| location.set(key, value));
    Ok(())
}
