//! A package that copies from one URL to another with the built-in connectors, and runs as it is.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use datakit_api::{names, validate::is_pattern};
use datakit_spec::location::{Location, Variables};
use serde_json::{Value, json};

use crate::{client::shell::word, commands::output};

pub struct Copy<'a> {
    pub name: &'a str,
    /// The name, short enough for a suffix.
    pub stem: &'a str,
    pub namespace: Option<&'a str>,
    /// For the commands that go to a cluster.
    pub flags: String,
    pub source: &'a str,
    pub destination: &'a str,
    pub table: Option<&'a str>,
    pub copies_views: bool,
    pub format: Option<&'a str>,
    pub cursor: Option<&'a str>,
    pub replicates: bool,
    pub exclude: &'a [String],
}

pub struct Package {
    /// Each path, and its text.
    pub files: Vec<(String, String)>,
    to_export: Vec<String>,
    /// For each Store that needs one, the command that makes its Secret.
    secrets: Vec<String>,
    needs_volume: bool,
    flag: String,
}

impl Copy<'_> {
    pub fn package(&self, environment: &Variables) -> Result<Package> {
        let source = locate(self.source, environment, "SOURCE_").context("--source")?;
        // What the source needs is taken, for all that it is not exported yet.
        let mut taken = environment.clone();
        taken.extend(source.to_export.iter().map(|name| (name.clone(), String::new())));
        let destination = locate(self.destination, &taken, "DESTINATION_").context("--destination")?;
        if let Some(writer) = datakit_spec::describe(destination.type_) {
            ensure!(writer.writes, "--destination: {} can only be a source", writer.title);
        }
        let is_database = destination.prefix.is_none();
        ensure!(!(is_database && self.format.is_some()), "--format is for files, and the destination is a database");
        ensure!(source.prefix.is_none() || !self.copies_views, "--views is for a database, and the source is files");
        let reader = datakit_spec::describe(source.type_);
        ensure!(
            self.cursor.is_none() || reader.is_some_and(|it| it.reads_by_column),
            "--cursor is for a database, and the source is files"
        );
        ensure!(
            !self.replicates || reader.is_some_and(|it| it.replicates),
            "--replication is for a database, and the source is files"
        );
        for prefix in [&source.prefix, &destination.prefix].into_iter().flatten() {
            ensure!(
                !is_pattern(prefix) && !prefix.contains("{{") && !prefix.contains("${"),
                "{prefix:?} would be taken literally; give the folder above, and pick its folders with --table"
            );
        }
        ensure!(self.source != self.destination, "the source and the destination are the same");
        if let [Some(from), Some(to)] = [&source, &destination].map(folder) {
            ensure!(
                !to.starts_with(&from),
                "the destination is within the source, so each run would read the last one's rows"
            );
        }

        let schema = source.connection.get("schema").and_then(Value::as_str);
        let schema = schema.or(reader.and_then(|it| it.default_schema));
        let table = self
            .table
            .map(String::from)
            .or(source.prefix.is_none().then(|| schema.map_or("*".into(), |schema| format!("{schema}.*"))));
        let is_glob = table.as_ref().is_some_and(|table| table.contains(['*', '?']));
        let skips_views = source.prefix.is_none() && is_glob && !self.copies_views;
        let cursor = self.cursor.map(|column| json!({"column": column}));
        let exclude = Some(self.exclude).filter(|columns| !columns.is_empty());
        let input = json!({"table": table, "prefix": source.prefix, "cursor": cursor, "exclude": exclude});
        let of_store = destination.connection.get("format").and_then(|format| format.as_str());
        let format = (!is_database).then(|| self.format.or(of_store).unwrap_or("parquet"));
        let output = json!({"table": is_database.then_some("*"), "prefix": destination.prefix, "format": format});

        let flag = self.flags.clone();
        let (mut files, mut secrets, mut providers) = (BTreeMap::new(), Vec::new(), BTreeMap::new());
        let [input_name, output_name] = ["input", "output"].map(|side| format!("{}-{side}", self.stem));
        for (location, side, dataset, mut spec) in
            [(&source, "from", &input_name, input), (&destination, "to", &output_name, output)]
        {
            let provider =
                providers.entry(location.type_).or_insert_with(|| super::provider(self.stem, location.type_));
            let (provider, store) = (provider.clone(), format!("{}-{side}", self.stem));
            let writes = datakit_spec::describe(location.type_).is_some_and(|it| it.writes);
            let roles = Vec::from_iter(["source"].into_iter().chain(writes.then_some("destination")));
            let connector = json!({"provider": provider, "type": location.type_, "capabilities": roles});
            files.insert(
                format!("connector/{}.yaml", location.type_),
                self.manifest("Connector", &provider, connector)?,
            );
            let variables: BTreeMap<_, _> =
                location.secrets.iter().map(|(key, name)| (key, format!("${{{name}}}"))).collect();
            let variables = Some(variables).filter(|it| !it.is_empty());
            let settings = json!({"connector": provider, "connection": location.connection, "secrets": variables});
            files.insert(format!("store/{store}.yaml"), self.manifest("Store", &store, settings)?);
            spec["store"] = store.as_str().into();
            files.insert(format!("dataset/{dataset}.yaml"), self.manifest("DataSet", dataset, spec)?);
            let literals: String =
                location.secrets.values().map(|name| format!(" --from-literal {name}=\"${name}\"")).collect();
            secrets.extend(
                (!literals.is_empty()).then(|| format!("kubectl create secret generic {store}{literals}{flag}")),
            );
        }
        let mut transform = json!({
            "runtime": "cloudquery",
            "inputs": [{"dataset": input_name}],
            "outputs": [{"dataset": output_name}],
            "trigger": {"policy": "manual"},
        });
        let options = [
            (skips_views, "skipViews", json!(true)),
            (self.cursor.is_some(), "incremental", json!(true)),
            (self.replicates, "replication", json!("logical")),
        ];
        for (_, name, value) in options.into_iter().filter(|(is_set, ..)| *is_set) {
            transform["cloudquery"][name] = value;
        }
        files.insert("dk.yaml".into(), self.manifest("Transform", self.name, transform)?);
        let needs_volume = source.is_on_this_machine || destination.is_on_this_machine;
        let to_export = [source.to_export, destination.to_export].concat();
        Ok(Package { files: files.into_iter().collect(), to_export, secrets, needs_volume, flag })
    }

    fn manifest(&self, kind: &str, name: &str, mut spec: Value) -> Result<String> {
        let mut metadata = json!({"name": name, "namespace": self.namespace.filter(|_| kind != "Connector")});
        for fields in [&mut metadata, &mut spec].into_iter().filter_map(Value::as_object_mut) {
            fields.retain(|_, value| !value.is_null());
        }
        output::yaml(&json!({"apiVersion": names::API_VERSION, "kind": kind, "metadata": metadata, "spec": spec}))
    }
}

/// A single file is a prefix of its folder.
fn locate(text: &str, environment: &Variables, prefix: &str) -> Result<Location> {
    let mut location = datakit_spec::locate(text, environment, prefix)?;
    let path = location.connection.get("path").and_then(Value::as_str).filter(|_| location.is_on_this_machine);
    let path = path.map(|path| PathBuf::from(path.replace("$${", "${"))).filter(|path| path.is_file());
    if let Some((folder, file)) = path.as_ref().and_then(|path| path.parent().zip(path.file_name())) {
        location.set("path", &folder.to_string_lossy());
        location.prefix = Some(file.to_string_lossy().into());
    }
    Ok(location)
}

/// Where a Store of files is, as a path that can be compared with another's.
fn folder(location: &Location) -> Option<PathBuf> {
    let parts =
        ["endpoint", "bucket", "path"].map(|key| location.connection.get(key).and_then(Value::as_str).unwrap_or(""));
    Some(format!("{}/{}/{}", location.type_, parts.join("/"), location.prefix.as_ref()?).into())
}

impl Package {
    pub fn next_steps(&self, directory: &Path) -> String {
        let directory = word(&directory.to_string_lossy());
        let mut lines = Vec::new();
        if !self.to_export.is_empty() {
            lines.push(format!("No credential was written to a file. Export {} first.", self.to_export.join(" and ")));
        }
        lines.push(format!("Run it here:\n  kubectl dk run --from {directory}"));
        lines.push(match self.needs_volume {
            true => "For a cluster, mount a volume at the Store's path with spec.pod in dk.yaml. Then:".into(),
            false => "Or put it on a cluster:".into(),
        });
        lines.extend(self.secrets.iter().map(|command| format!("  {command}")));
        lines.push(format!("  kubectl dk apply {directory} --wait{}", self.flag));
        lines.join("\n")
    }
}
