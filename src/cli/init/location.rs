//! A URL or a path, as a Store and a place in it. A credential becomes a variable, and is never kept.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use crate::api::{
    JsonMap,
    built_in::POSTGRES_DRIVER_KEYS,
    connection::{is_url, percent_decode},
};

pub type Variables = BTreeMap<String, String>;

#[derive(Default, PartialEq)]
pub struct Location {
    /// A Connector's `type`.
    pub type_: &'static str,
    pub connection: JsonMap,
    /// Each key of the Store's `secrets`, and its variable.
    pub secrets: BTreeMap<&'static str, String>,
    /// The variables that the environment does not have the value of.
    pub to_export: Vec<String>,
    /// None for a database.
    pub prefix: Option<String>,
}

/// The user's text, where a Store would see a variable in it.
fn literal(text: &str) -> Value {
    text.replace("${", "$${").into()
}

impl Location {
    /// `spare` starts the name of a variable whose usual name has another value already.
    pub fn parse(text: &str, environment: &Variables, spare: &str) -> Result<Location> {
        let Some((scheme, rest)) = text.split_once("://").filter(|_| is_url(text)) else {
            ensure!(!text.is_empty(), "it is empty; is its variable exported?");
            ensure!(
                !text.contains("password=") && !text.contains("dbname="),
                "write a database as a postgresql:// URL"
            );
            return Location::path(text);
        };
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let pairs =
            query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or(("", "")));
        let mut parameters: Variables = pairs.map(|(key, value)| (key.into(), percent_decode(value))).collect();
        let (login, rest) = rest.rsplit_once('@').filter(|_| scheme != "file").unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let (user, password) = (percent_decode(user), percent_decode(password));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let mut location = Location::default();
        let secret = |location: &mut Location, key, usual: &str, value: &str| {
            let holds_it = |name: &&String| environment.get(*name).is_some_and(|it| it == value);
            let usual = usual.to_string();
            let free = if environment.contains_key(&usual) { format!("{spare}{usual}") } else { usual.clone() };
            let is_about_secrets = |name: &&String| ["PASS", "SECRET", "KEY"].iter().any(|word| name.contains(word));
            let known = [&usual].into_iter().chain(environment.keys().filter(is_about_secrets)).find(holds_it);
            location.to_export.extend(known.is_none().then(|| free.clone()));
            location.secrets.insert(key, known.cloned().unwrap_or(free));
        };
        let known: Vec<&str> = match scheme {
            "file" => return Location::path(&percent_decode(rest)),
            "postgres" | "postgresql" => {
                location.type_ = "postgres";
                let password = parameters.remove("password").unwrap_or(password);
                // A variable that holds the whole URL serves as it is, here and as the key of a Secret.
                if let Some((name, _)) =
                    environment.iter().find(|(name, value)| *value == text && !password.is_empty() && *name != "_")
                {
                    location.secrets.insert("connection_string", name.clone());
                    return Ok(location);
                }
                ensure!(!authority.contains(','), "for several hosts, export the URL with its password, and give that");
                let (host, port) =
                    authority.rsplit_once(':').filter(|_| !authority.ends_with(']')).unwrap_or((authority, "5432"));
                // What is not a port may be the start of a password that has a / in it.
                let port: u16 =
                    port.parse().ok().context("the port is not a number; percent-encode any / or ? in the password")?;
                location.connection.insert("port".into(), json!(port));
                let parts = [
                    ("host", percent_decode(host.trim_matches(['[', ']']))),
                    ("database", percent_decode(path)),
                    ("username", user),
                ];
                parameters.extend(
                    parts.into_iter().filter(|(_, value)| !value.is_empty()).map(|(key, value)| (key.into(), value)),
                );
                parameters.remove("pgbouncer");
                if let Some(password) = Some(&password).filter(|it| !it.is_empty()).or(environment.get("PGPASSWORD")) {
                    secret(&mut location, "password", "PGPASSWORD", password);
                }
                [
                    &["host", "port", "database", "dbname", "username", "user", "sslmode", "schema"][..],
                    &POSTGRES_DRIVER_KEYS,
                ]
                .concat()
            }
            "s3" | "gs" => {
                (location.type_, location.prefix) = (if scheme == "s3" { "s3" } else { "gcs" }, Some(path.into()));
                ensure!(
                    !authority.is_empty() && !authority.contains(':'),
                    "write it as {scheme}://BUCKET/PREFIX?endpoint=URL"
                );
                parameters.insert("bucket".into(), authority.into());
                let inherited = [
                    ("endpoint", ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]),
                    ("region", ["AWS_REGION", "AWS_DEFAULT_REGION"]),
                ];
                for (key, names) in inherited.into_iter().filter(|_| scheme == "s3") {
                    names
                        .iter()
                        .find_map(|name| environment.get(*name))
                        .map(|it| parameters.entry(key.into()).or_insert(it.clone()));
                }
                let credentials = [
                    ("accessKeyId", "AWS_ACCESS_KEY_ID", &user),
                    ("secretAccessKey", "AWS_SECRET_ACCESS_KEY", &password),
                    ("sessionToken", "AWS_SESSION_TOKEN", &String::new()),
                ];
                for (key, name, given) in credentials.into_iter().filter(|_| scheme == "s3") {
                    let value = if user.is_empty() { environment.get(name) } else { Some(given) };
                    if let Some(value) = value.filter(|value| !value.is_empty()) {
                        secret(&mut location, key, name, value);
                    }
                }
                vec!["bucket", "endpoint", "region", "anonymous"]
            }
            _ => bail!("{scheme}:// is not supported; give a postgresql://, s3:// or gs:// URL, or a path"),
        };
        for (key, value) in parameters {
            ensure!(
                known.contains(&key.as_str()),
                "the parameter {key:?} is not supported; percent-encode any ? in a password"
            );
            location.connection.insert(key, literal(&value));
        }
        Ok(location)
    }

    /// Absolute, so that the package means the same from any directory.
    fn path(text: &str) -> Result<Location> {
        let path = std::path::absolute(text)?;
        let (folder, prefix) = match path.parent().zip(path.file_name()).filter(|_| path.is_file()) {
            Some((folder, file)) => (folder, file.to_string_lossy().into()),
            None => (path.as_path(), String::new()),
        };
        let connection = JsonMap::from_iter([("path".into(), literal(&folder.to_string_lossy()))]);
        Ok(Location { type_: "file", connection, prefix: Some(prefix), ..Location::default() })
    }
}
