//! Dataset names by OpenLineage's conventions.

use crate::{
    api::{DataSetSpec, connection, run_spec::StoreAccess},
    resolve::Key,
};

/// The namespace and the name of the data. A Store whose address is in a Secret is named after the Store.
pub fn dataset_name(store_key: &Key, store: &StoreAccess, dataset: &DataSetSpec) -> (String, String) {
    let place =
        dataset.table.as_ref().or(dataset.topic.as_ref()).or(dataset.prefix.as_ref()).cloned().unwrap_or_default();
    conventional(store, &place).unwrap_or_else(|| (format!("datakit://{store_key}"), place))
}

fn conventional(store: &StoreAccess, place: &str) -> Option<(String, String)> {
    let field = |keys: &[&str]| {
        store
            .field(keys)
            .filter(|value| !value.contains("${") && !keys.iter().any(|key| store.secrets.contains_key(*key)))
    };
    // The Store's own directory, up to any placeholder, comes before the DataSet's prefix.
    let base = match store.field(&["path"]).filter(|_| connection::holds_files(&store.type_)) {
        Some(_) => field(&["path"])?.split("{{").next()?.to_string(),
        None => String::new(),
    };
    let whole = if base.is_empty() { place.into() } else { format!("{base}/{place}") };
    let segments: Vec<_> = whole.split('/').filter(|segment| !["", "."].contains(segment)).collect();
    let path = if segments.is_empty() { "/".into() } else { segments.join("/") };
    match store.type_.as_str() {
        "postgres" | "postgresql" => {
            let (address, database) = match store.field(&["connection_string"]) {
                Some(url) => url_parts(&url)?,
                None => {
                    let port = field(&["port"]).unwrap_or_else(|| "5432".into());
                    (format!("{}:{port}", field(&["host"])?), field(&["database", "dbname"])?)
                }
            };
            let schema = if place.contains('.') {
                String::new()
            } else {
                field(&["schema"]).unwrap_or_else(|| "public".into()) + "."
            };
            Some((format!("postgres://{address}"), format!("{database}.{schema}{place}")))
        }
        "s3" => Some((format!("s3://{}", field(&["bucket"])?), path)),
        "gcs" => Some((format!("gs://{}", field(&["bucket"])?), path)),
        "azblob" => Some((
            format!("wasbs://{}@{}.dfs.core.windows.net", field(&["container"])?, field(&["storage_account"])?),
            path,
        )),
        "kafka" => Some((
            format!("kafka://{}", field(&["brokers", "bootstrapServers"])?.split(',').next()?.trim()),
            place.into(),
        )),
        "file" if base.is_empty() => Some(("file".into(), place.into())),
        "file" => Some(("file".into(), if base.starts_with('/') { format!("/{}", segments.join("/")) } else { path })),
        _ => None,
    }
}

/// The `host:port` and the database of a URL. Its user and its query may hold credentials, so it must be plain where
/// those are.
fn url_parts(url: &str) -> Option<(String, String)> {
    let rest = url.split_once("://")?.1;
    let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (address, database) = location.rsplit('@').next()?.split_once('/')?;
    let port = if address.rsplit(']').next()?.contains(':') { "" } else { ":5432" };
    (!query.contains('@') && !address.contains("${") && !database.contains("${"))
        .then(|| (format!("{address}{port}"), database.into()))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn names_follow_the_conventions_and_hold_no_credential() {
        for (type_, connection, place, namespace, name) in [
            ("postgres", json!({"host": "db", "database": "app"}), "users", "postgres://db:5432", "app.public.users"),
            (
                "postgres",
                json!({"host": "db", "port": 6432, "dbname": "app"}),
                "sales.orders",
                "postgres://db:6432",
                "app.sales.orders",
            ),
            (
                "postgres",
                json!({"connection_string": "postgres://u:p@ss@db/app?password=x"}),
                "t",
                "postgres://db:5432",
                "app.public.t",
            ),
            ("postgres", json!({"connection_string": "postgres://u:a/b?c@db/app"}), "t", "datakit://team/main", "t"),
            ("postgres", json!({"connection_string": "${DSN}"}), "t", "datakit://team/main", "t"),
            ("postgres", json!({"host": "${HOST}", "database": "app"}), "t", "datakit://team/main", "t"),
            ("s3", json!({"bucket": "lake"}), "data/users/", "s3://lake", "data/users"),
            ("s3", json!({"bucket": "lake", "path": "raw/{{TABLE}}/{{UUID}}"}), "users/", "s3://lake", "raw/users"),
            ("gcs", json!({"bucket": "lake", "path": "raw"}), "users/", "gs://lake", "raw/users"),
            ("file", json!({"path": "/mnt/lake/"}), "users/", "file", "/mnt/lake/users"),
            ("file", json!({"path": "${ROOT}"}), "users/", "datakit://team/main", "users/"),
            ("kafka", json!({"brokers": ["a:9092", "b:9092"]}), "events", "kafka://a:9092", "events"),
            ("snowflake", json!({}), "t", "datakit://team/main", "t"),
        ] {
            let store = StoreAccess {
                type_: type_.into(),
                connection: connection.as_object().unwrap().clone(),
                ..StoreAccess::default()
            };
            let dataset = DataSetSpec { table: Some(place.into()), ..DataSetSpec::default() };
            assert_eq!(dataset_name(&Key::new("team", "main"), &store, &dataset), (namespace.into(), name.into()));
        }
    }
}
