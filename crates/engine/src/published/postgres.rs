//! PostgreSQL plugins take one connection string.

use std::collections::BTreeMap;

use anyhow::Result;
use datakit_api::{JsonMap, connection::keywords_as_url};
use datakit_spec::{
    postgres::{DRIVER_KEYS, LOGIN_KEYS},
    url::{Url, percent_decode, percent_encode},
};

use crate::store::Store;

/// `schema` is where a destination puts its tables.
pub fn spec(store: &Store, schema: Option<&str>) -> Result<JsonMap> {
    let mut dsn = store.dsn(&["schema"])?;
    for &key in DRIVER_KEYS {
        if let Some(value) = store.field(&[key])? {
            dsn = with_parameter(&dsn, key, &value);
        }
    }
    if let Some(schema) = schema {
        dsn = with_parameter(&dsn, "search_path", &identifier(schema));
    }
    let mut spec = store.settings()?;
    spec.retain(|key, _| {
        key != "schema" && !LOGIN_KEYS.contains(&key.as_str()) && !DRIVER_KEYS.contains(&key.as_str())
    });
    spec.insert("connection_string".into(), dsn.into());
    Ok(spec)
}

/// The connection string is a URL, and takes in what the Store says beside it.
pub fn built_in(store: &Store) -> Result<JsonMap> {
    let mut spec = spec(store, None)?;
    let mut url = as_url(spec["connection_string"].as_str().unwrap_or_default());
    if store.access.field(&["connection_string"]).is_some() {
        let parts: [&[&str]; 6] =
            [&["user", "username"], &["password"], &["host"], &["port"], &["dbname", "database"], &["sslmode"]];
        let given = dsn_parameters(&url);
        for keys in parts.into_iter().filter(|keys| !given.contains_key(keys[0])) {
            url = store.field(keys)?.map_or(url.clone(), |value| with_parameter(&url, keys[0], &value));
        }
    }
    spec.insert("connection_string".into(), url.into());
    spec.extend(store.field(&["schema"])?.map(|schema| ("schema".into(), schema.into())));
    Ok(spec)
}

/// What a connection string of either form says, under libpq's names. Of several hosts, the first.
pub fn dsn_parameters(dsn: &str) -> BTreeMap<String, String> {
    let text = as_url(dsn);
    let url = Url::parse(&text).unwrap_or_default();
    let (host, port) = url.addresses().next().unwrap_or_default();
    let dbname = url.path.unwrap_or_default();
    [("user", url.user), ("password", url.password), ("host", host), ("port", port.unwrap_or("")), ("dbname", dbname)]
        .into_iter()
        .chain(url.pairs().filter_map(|(key, value)| Some((key, value?))))
        .filter(|(_, value)| !value.is_empty())
        .map(|(key, value)| (key.into(), percent_decode(value)))
        .collect()
}

fn as_url(dsn: &str) -> String {
    keywords_as_url(dsn).unwrap_or_else(|| dsn.trim().into())
}

fn with_parameter(dsn: &str, key: &str, value: &str) -> String {
    let url = as_url(dsn);
    let (base, query) = url.split_once('?').unwrap_or((&url, ""));
    let others = query.split('&').filter(|pair| !pair.is_empty() && pair.split('=').next() != Some(key));
    format!("{base}?{}{key}={}", others.flat_map(|pair| [pair, "&"]).collect::<String>(), percent_encode(value))
}

fn identifier(name: &str) -> String {
    let is_plain = name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    if is_plain { name.into() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}
