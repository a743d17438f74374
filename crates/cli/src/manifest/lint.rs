//! Every rule beyond the validity of one object.

use std::collections::HashSet;

use datakit_api::{
    Classification, ConnectorSpec, DataSetSpec, StoreSpec,
    template::{self, Piece},
};
use datakit_planner::resolve::{AnyObject, Resolver, Settings};
use serde::Deserialize;

use super::{
    Bundle, Diagnostic, Manifest, Severity,
    policy::Policy,
    references::{self, governance},
};

/// What is said of a credential in a manifest.
pub const WRITTEN_OUT: &str = "this credential is written out; write ${NAME}, and put the value in the Store's Secret";
/// The registry is the operator's to know, so its absence is no mistake in a manifest.
pub const ANY_REGISTRY: &str = "registry.invalid";
const CREDENTIAL_WORDS: [&str; 6] = ["password", "passwd", "secret", "token", "apikey", "privatekey"];
const SCHEMA_EXTENSIONS: [&str; 5] = [".json", ".yaml", ".yml", ".avsc", ".proto"];

/// All problems, by file and line.
pub fn check(bundle: &Bundle, settings: &Settings, policy: &Policy) -> Vec<Diagnostic> {
    let mut found = bundle.diagnostics.clone();
    for manifest in bundle.manifests.values() {
        match bundle.catalog.any(&manifest.id) {
            Some(AnyObject::Connector(it)) => with_spec(manifest, &it.spec, |spec| tools(manifest, spec, &mut found)),
            Some(AnyObject::Store(it)) => with_spec(manifest, &it.spec, |spec| credentials(manifest, spec, &mut found)),
            Some(AnyObject::DataSet(it)) => with_spec(manifest, &it.spec, |spec| {
                let key = &manifest.id.key;
                let findings = Resolver::new(&bundle.catalog, settings).dataset_findings(key, spec);
                found.extend(findings.iter().filter_map(|finding| governance(bundle, key, finding)));
                found.extend(retention(manifest, spec));
                files(manifest, spec, &mut found);
            }),
            _ => {}
        }
        found.extend(policy.check(manifest));
    }
    found.extend(references::check(bundle, settings));
    // The findings of a DataSet or a Store come again with each Transform that uses it. The gravest is kept.
    found.sort_by_key(|it| it.severity == Severity::Warning);
    let mut seen = HashSet::new();
    found.retain(|it| seen.insert((it.source.path.clone(), it.at.line, it.field.clone(), it.message.clone())));
    found.sort_by(|a, b| (a.source.path.as_os_str(), a.at).cmp(&(b.source.path.as_os_str(), b.at)));
    found
}

/// An invalid object is checked too, so that fixing one problem does not uncover another.
fn with_spec<S: for<'de> Deserialize<'de>, E>(manifest: &Manifest, spec: &Result<S, E>, mut check: impl FnMut(&S)) {
    match spec {
        Ok(spec) => check(spec),
        Err(_) => S::deserialize(&manifest.value["spec"]).iter().for_each(check),
    }
}

fn retention(manifest: &Manifest, spec: &DataSetSpec) -> Option<Diagnostic> {
    let level =
        spec.classification.filter(|level| *level >= Classification::Confidential && spec.retention.is_none())?;
    let message = format!("{} data requires a retention policy; add spec.retention.days", level.name());
    Some(manifest.report(Severity::Strict, "spec.classification", message).coded(Some("E026")))
}

fn files(manifest: &Manifest, spec: &DataSetSpec, found: &mut Vec<Diagnostic>) {
    let missing = |file: &str| Some(manifest.package_path(file)).filter(|path| !path.is_file());
    let is_a_file = |text: &&str| !text.contains(':') && SCHEMA_EXTENSIONS.iter().any(|ending| text.ends_with(ending));
    if let Some(path) = spec.schema_ref.as_deref().filter(is_a_file).and_then(missing) {
        let message = format!("schema file not found: {}; create it", path.display());
        found.push(manifest.report(Severity::Error, "spec.schemaRef", message).coded(Some("E011")));
    }
    let Some(seed) = spec.dev.as_ref().and_then(|dev| dev.seed.as_ref()) else { return };
    let profiles = seed.profiles.iter().map(|(name, rows)| (format!(".profiles.{name}"), rows));
    for (profile, rows) in profiles.chain([(String::new(), &seed.rows)]) {
        let message = match rows.file.as_deref().map(missing) {
            Some(_) if !rows.inline.is_empty() => "it is not read, since inline is set too; remove one".into(),
            Some(Some(path)) => format!("seed file not found: {}; create it", path.display()),
            _ => continue,
        };
        found.push(manifest.report(Severity::Strict, &format!("spec.dev.seed{profile}.file"), message));
    }
}

fn tools(manifest: &Manifest, spec: &ConnectorSpec, found: &mut Vec<Diagnostic>) {
    for (index, tool) in spec.tools.iter().enumerate() {
        for (field, text) in
            [("command", &tool.command), ("template", &tool.template), ("postMessage", &tool.post_message)]
        {
            if let Some(Err(error)) = text.as_ref().map(|text| gotmpl::Template::new(field).parse(text)) {
                let message = format!("this is not a Go template: {error}");
                found.push(manifest.report(Severity::Error, &format!("spec.tools[{index}].{field}"), message));
            }
        }
    }
}

fn credentials(manifest: &Manifest, spec: &StoreSpec, found: &mut Vec<Diagnostic>) {
    let is_literal = |text: &str| matches!(template::parse(text).as_deref(), Ok([Piece::Text(_)]));
    let is_credential = |field: &str| {
        let name = field.rsplit('.').next().unwrap_or_default().to_lowercase().replace(['_', '-'], "");
        CREDENTIAL_WORDS.iter().any(|word| name.ends_with(word) || name == format!("{word}accesskey"))
    };
    let numbers = spec.connection.iter().filter(|(_, value)| value.is_number());
    let numbers = numbers.map(|(key, _)| (format!("spec.connection.{key}"), "0"));
    for (field, text) in template::strings(&spec.connection, &spec.secrets).into_iter().chain(numbers) {
        if (is_credential(&field) && is_literal(text)) || embedded_password(text).is_some_and(is_literal) {
            found.push(manifest.report(Severity::Strict, &field, WRITTEN_OUT.into()));
        }
    }
}

/// The password of a URL, or of a string like `host=h password=p`.
fn embedded_password(text: &str) -> Option<&str> {
    let in_url = || Some(text.split_once("://")?.1.split('/').next()?.rsplit_once('@')?.0.split_once(':')?.1);
    let as_keyword =
        || Some(text.split([' ', '?', '&', ';']).find_map(|pair| pair.strip_prefix("password="))?.trim_matches('\''));
    in_url().or_else(as_keyword)
}
