//! The plugins that read and write files: s3, gcs, azblob and file.

use anyhow::Result;
use datakit_api::{
    JsonMap,
    connection::{S3_CREDENTIALS, table_words},
    run_spec::DataSetBinding,
};
use serde_json::Value;
use wildmatch::WildMatch;

use super::{rename, set_format};
use crate::store::Store;

const WRITES_EMPTY: &str = "write_empty_objects_for_empty_tables";

pub fn source(store: &Store, input: &DataSetBinding) -> Result<JsonMap> {
    let (mut spec, base) = settings(store, "path_style")?;
    let directory = base.split("{{").next().unwrap_or_default();
    let path = join(store, &[directory, input.prefix.as_deref().unwrap_or_default()]);
    if store.access.type_ == "file" {
        spec.insert("files_dir".into(), path.into());
    } else if !path.is_empty() {
        // Without the slash, `users` would take in `users_old`.
        spec.insert("path_prefix".into(), format!("{path}/").into());
    }
    let format = spec.remove("format");
    if store.access.type_ == "s3" {
        spec.extend(input.format.as_deref().map(Value::from).or(format).map(|format| ("filetype".into(), format)));
    }
    Ok(spec)
}

pub fn destination(store: &Store, output: &DataSetBinding, run: &str) -> Result<JsonMap> {
    let (mut spec, base) = settings(store, "use_path_style")?;
    let (directory, template) = match base.find("{{") {
        Some(first_variable) => base.split_at(base[..first_variable].rfind('/').unwrap_or(0)),
        None => (base.as_str(), ""),
    };
    let file = match template {
        // This plugin has no variables: it adds the table and a UUID to a directory.
        "" if store.access.type_ == "azblob" => String::new(),
        "" => ["{{TABLE}}/", run, "-{{UUID}}.{{FORMAT}}"].concat(),
        template => template.into(),
    };
    spec.insert("path".into(), join(store, &[directory, output.prefix.as_deref().unwrap_or_default(), &file]).into());
    set_format(&mut spec, output, "parquet");
    if store.access.type_ == "s3" {
        // The test would leave an empty object under the prefix, which readers of the DataSet fail on.
        spec.entry("test_write").or_insert(false.into());
    }
    Ok(spec)
}

/// With `no_rotate`, each run then replaces the last one's file.
pub fn fix_file_names(spec: &mut Value, store: &Store, run: &str, source_name: &str) {
    let Some(path) = spec["path"].as_str().filter(|_| spec["no_rotate"] == true) else { return };
    let name = source_name.replace(|it: char| !it.is_ascii_alphanumeric() && it != '-', "_");
    spec["path"] = path.replace(&[run, "-{{UUID}}"].concat(), &name).replace("{{UUID}}", &name).into();
    // Or a table that has been emptied would keep its last rows.
    if store.access.type_ == "s3" && spec["format"] == "parquet" && spec.get(WRITES_EMPTY).is_none() {
        spec[WRITES_EMPTY] = true.into();
    }
}

/// Whether a plugin's table, which it names after its whole path, is one of the input's own.
pub fn is_own_table(store: &Store, input: &DataSetBinding, table: &str) -> bool {
    let base = store.field(&["path"]).ok().flatten().unwrap_or_default();
    let directory =
        [base.split("{{").next().unwrap_or_default(), input.prefix.as_deref().unwrap_or_default()].join("/");
    let is_it = |folder: &String| {
        *folder == table || WildMatch::new(&table_words(&format!("{directory}/{folder}"))).matches(&table_words(table))
    };
    input.folders.is_empty() || input.folders.iter().any(is_it)
}

/// The settings that both roles share, and the Store's own `path`.
fn settings(store: &Store, path_style: &str) -> Result<(JsonMap, String)> {
    let mut spec = store.settings()?;
    spec.remove("path");
    if store.access.type_ == "s3" {
        spec.retain(|key, _| !S3_CREDENTIALS.iter().any(|(_, keys)| keys.contains(&key.as_str())));
        for spelling in ["path_style", "use_path_style"] {
            rename(&mut spec, spelling, path_style);
        }
        if spec.get("endpoint").is_some_and(|endpoint| endpoint != "") {
            spec.entry(path_style).or_insert(true.into());
            spec.entry("region").or_insert("us-east-1".into());
        }
    }
    Ok((spec, store.field(&["path"])?.unwrap_or_default()))
}

fn join(store: &Store, parts: &[&str]) -> String {
    let is_absolute = store.access.type_ == "file" && parts.concat().starts_with('/');
    let segments: Vec<_> = parts.iter().flat_map(|part| part.split('/')).filter(|it| !["", "."].contains(it)).collect();
    format!("{}{}", if is_absolute { "/" } else { "" }, segments.join("/"))
}
