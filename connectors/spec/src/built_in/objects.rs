//! S3, Google Cloud Storage, Azure Blob Storage and file systems.

use anyhow::{Result, ensure};
use serde_json::Value;

use crate::{
    Descriptor, Format, Holds, Setting, StoreSettings,
    location::{Location, Request, Variables},
    url::percent_decode,
};

const COMMON: (Setting, &[&str]) = (
    Setting::Shared,
    &[
        "path",
        "format",
        "format_spec",
        "format_spec.native_types",
        "format_spec.delimiter",
        "format_spec.skip_header",
        "format_spec.version",
        "format_spec.max_row_group_length",
        "compression",
        "no_rotate",
        "delimiter",
    ],
);
const READING: (Setting, &[&str]) = (
    Setting::Reading,
    &["encoding", "skip_rows", "quote", "escape", "null_values", "date_format", "decimal_separator"],
);
const CATALOG: (Setting, &[&str]) = (
    Setting::StoreOnly,
    &[
        "catalog",
        "catalog.uri",
        "catalog.warehouse",
        "catalog.prefix",
        "catalog.namespace",
        "catalog.client_id",
        "catalog.oauth_uri",
        "catalog.scope",
        "catalog.signing_name",
        "catalog.signing_region",
        "catalog_token",
        "catalog_client_secret",
    ],
);
const CLOUD: (Setting, &[&str]) = (Setting::Shared, &["endpoint", "anonymous", "max_retries"]);
const S3_KEYS: &[&str] = &[
    "bucket",
    "region",
    "accessKeyId",
    "access_key_id",
    "secretAccessKey",
    "secret_access_key",
    "sessionToken",
    "session_token",
    "path_style",
    "use_path_style",
    "requester_pays",
    "checksums",
    "part_size_mib",
    "server_side_encryption_configuration",
    "server_side_encryption_configuration.server_side_encryption",
    "server_side_encryption_configuration.sse_kms_key_id",
];

/// S3, or a server that speaks it.
pub const S3: Descriptor = Descriptor {
    settings: &[(Setting::Shared, S3_KEYS), CLOUD, COMMON, READING, CATALOG],
    secret_settings: &[
        "accessKeyId",
        "access_key_id",
        "secretAccessKey",
        "secret_access_key",
        "sessionToken",
        "session_token",
    ],
    secret_variables: &["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"],
    urls: Some((&["s3"], locate_s3)),
    lineage_name: |store, prefix| Some((format!("s3://{}", store.public(&["bucket"])?), lineage_path(store, prefix)?)),
    ..of_files(&["s3"], "S3")
};

/// Google Cloud Storage.
pub const GCS: Descriptor = Descriptor {
    settings: &[(Setting::Shared, &["bucket", "service_account_key_json"]), CLOUD, COMMON, READING, CATALOG],
    secret_settings: &["service_account_key_json"],
    urls: Some((&["gs"], locate_bucket)),
    lineage_name: |store, prefix| Some((format!("gs://{}", store.public(&["bucket"])?), lineage_path(store, prefix)?)),
    ..of_files(&["gcs"], "Google Cloud Storage")
};

/// Azure Blob Storage.
pub const AZURE: Descriptor = Descriptor {
    settings: &[
        (Setting::Shared, &["storage_account", "container", "account_key", "sas_token"]),
        CLOUD,
        COMMON,
        READING,
        CATALOG,
    ],
    secret_settings: &["account_key", "sas_token"],
    secret_variables: &["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_SAS_TOKEN", "AZURE_CLIENT_SECRET"],
    lineage_name: |store, prefix| {
        let container = store.public(&["container"])?;
        let account = store.public(&["storage_account"])?;
        Some((format!("wasbs://{container}@{account}.dfs.core.windows.net"), lineage_path(store, prefix)?))
    },
    ..of_files(&["azblob"], "Azure Blob Storage")
};

/// A directory.
pub const FILE: Descriptor = Descriptor {
    settings: &[COMMON, READING, CATALOG],
    urls: Some((&["file"], |request, location| locate_path(&percent_decode(request.url.rest), location))),
    lineage_name: |store, prefix| {
        let root = root(store)?;
        let name = match lineage_path(store, prefix)? {
            _ if root.is_empty() => prefix.into(),
            path if root.starts_with('/') && path != "/" => format!("/{path}"),
            path => path,
        };
        Some(("file".into(), name))
    },
    ..of_files(&["file"], "a file system")
};

const fn of_files(types: &'static [&'static str], title: &'static str) -> Descriptor {
    Descriptor { formats: &Format::ALL, ..Descriptor::basic(types, title, Holds::Files) }
}

/// The Store's own directory, up to any placeholder.
fn root(store: &dyn StoreSettings) -> Option<String> {
    match store.written(&["path"]) {
        Some(_) => Some(store.public(&["path"])?.split("{{").next()?.into()),
        None => Some(String::new()),
    }
}

fn lineage_path(store: &dyn StoreSettings, prefix: &str) -> Option<String> {
    let whole = format!("{}/{prefix}", root(store)?);
    let segments = Vec::from_iter(whole.split('/').filter(|segment| !["", "."].contains(segment)));
    Some(if segments.is_empty() { "/".into() } else { segments.join("/") })
}

fn locate_bucket(request: &Request, location: &mut Location) -> Result<()> {
    let url = &request.url;
    ensure!(
        !url.authority.is_empty() && !url.authority.contains(':'),
        "write it as {}://BUCKET/PREFIX?endpoint=URL",
        url.scheme
    );
    location.prefix = Some(url.path.unwrap_or_default().into());
    let mut parameters = request.parameters();
    locate_catalog(request, &mut parameters, location);
    location.take_parameters(parameters, &["bucket", "endpoint", "region", "anonymous"])?;
    location.set("bucket", url.authority);
    Ok(())
}

/// With `?catalog=URL`, the path is a namespace of Iceberg tables.
fn locate_catalog(request: &Request, parameters: &mut Variables, location: &mut Location) {
    let Some(uri) = parameters.remove("catalog") else { return };
    let others = ["warehouse", "prefix", "signing_name"].map(|key| Some((key, parameters.remove(key)?)));
    let pairs = [("uri", uri)].into_iter().chain(others.into_iter().flatten());
    let catalog = pairs.map(|(key, value)| (key.to_string(), value.replace("${", "$${").into())).collect();
    location.connection.insert("catalog".into(), Value::Object(catalog));
    location.set("format", Format::Iceberg.name());
    let variable = "ICEBERG_CATALOG_TOKEN";
    if let Some(token) = request.environment.get(variable).filter(|token| !token.is_empty()) {
        location.set_secret(request, "catalog_token", variable, token);
    }
}

fn locate_s3(request: &Request, location: &mut Location) -> Result<()> {
    let Request { url, environment, .. } = request;
    let inherited =
        [("endpoint", ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]), ("region", ["AWS_REGION", "AWS_DEFAULT_REGION"])];
    for (key, names) in inherited {
        if let Some(value) = names.iter().find_map(|name| environment.get(*name)) {
            location.set(key, value);
        }
    }
    let credentials = [
        ("accessKeyId", "AWS_ACCESS_KEY_ID", url.user),
        ("secretAccessKey", "AWS_SECRET_ACCESS_KEY", url.password),
        ("sessionToken", "AWS_SESSION_TOKEN", ""),
    ];
    for (key, name, given) in credentials {
        let value = if url.user.is_empty() { environment.get(name).cloned() } else { Some(percent_decode(given)) };
        if let Some(value) = value.filter(|value| !value.is_empty()) {
            location.set_secret(request, key, name, &value);
        }
    }
    locate_bucket(request, location)
}

/// Absolute, so that the package means the same from any directory.
pub(super) fn locate_path(text: &str, location: &mut Location) -> Result<()> {
    location.set("path", &std::path::absolute(text)?.to_string_lossy());
    location.prefix = Some(String::new());
    location.is_on_this_machine = true;
    Ok(())
}
