//! From YAML documents to manifests, each checked by itself.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use datakit_api::{
    Kind,
    names::annotation,
    status::{Fault, Reason},
    validate::Problem,
};
use datakit_planner::resolve::{AnyObject, Id, Object, RawMeta, RawObject, Spec};
use serde::Deserialize;
use serde_json::Value;

use super::{
    Diagnostic, Severity, Source, schema, shape, suggestion,
    yaml::{self, Node},
};

/// The fault of an object whose problems are reported in its own file, and need not be repeated by its users.
pub(super) const REPORTED: &str = "it has errors of its own";

const MAY_HOLD_CREDENTIALS: [&str; 4] =
    ["spec.secrets", "spec.connection.", "spec.cloudquery.sourceSpec.", "spec.cloudquery.destinationSpec."];

/// One object from a file.
#[derive(Clone, Debug)]
pub struct Manifest {
    /// Which object it is.
    pub id: Id,
    /// As the cluster takes it.
    pub value: Value,
    /// Its file.
    pub source: Arc<Source>,
    /// As it was written, with the place of each field.
    pub node: Node,
    /// It has no error by itself.
    pub is_valid: bool,
}

impl Manifest {
    /// A problem at `field`, or at the nearest thing around it that was written.
    pub fn report(&self, severity: Severity, field: &str, message: String) -> Diagnostic {
        Diagnostic {
            severity,
            object: Some(self.id.clone()),
            field: field.into(),
            is_sensitive: MAY_HOLD_CREDENTIALS.iter().any(|start| field.starts_with(start)),
            ..Diagnostic::in_file(&self.source, self.node.nearest(field).at, message)
        }
    }

    /// Its `metadata.version`.
    pub fn version(&self) -> Option<&str> {
        self.value["metadata"]["annotations"][annotation::VERSION].as_str()
    }

    /// Whether it came from another package, by an OCI reference.
    pub fn was_pulled(&self) -> bool {
        self.value["metadata"]["annotations"].get(annotation::SOURCE).is_some()
    }

    /// A path that the manifest gives relative to its package's root.
    pub fn package_path(&self, relative: &str) -> PathBuf {
        let directory = self.source.path.parent().unwrap_or(Path::new(""));
        let above = directory.ancestors().find(|above| above.join("dk.yaml").is_file());
        let beside = directory.parent().filter(|_| is_package_directory(directory));
        beside.or(above).unwrap_or(directory).join(relative)
    }
}

#[derive(Default)]
pub(super) struct Reading {
    pub manifests: Vec<(Manifest, AnyObject)>,
    pub diagnostics: Vec<Diagnostic>,
}

/// Also true of a mistyped group, and of those that DataKit used before.
pub(super) fn resembles_our_api(api_version: &str) -> bool {
    api_version.contains("datakit.") || api_version.contains(".infoblox.")
}

pub(super) fn read(source: &Arc<Source>, namespace: &str) -> Reading {
    let mut reading = Reading::default();
    match yaml::parse(&source.text) {
        Ok(documents) => documents.iter().for_each(|node| reading.add(source, node, namespace)),
        Err(error) => reading.diagnostics.push(Diagnostic::in_file(source, error.at, error.message)),
    }
    reading
}

impl Reading {
    fn add(&mut self, source: &Arc<Source>, node: &Node, namespace: &str) {
        let field = |key| node.get(key).and_then(Node::text);
        let kind = field("kind").unwrap_or_default();
        if let Some(items) = node.get("items").filter(|_| kind.ends_with("List")) {
            return items.items().iter().for_each(|item| self.add(source, item, namespace));
        }
        match (Kind::from_name(kind), field("apiVersion").map(resembles_our_api)) {
            (Some(kind), Some(true) | None) => self.check(source, node, kind, namespace),
            (None, Some(true)) => {
                let kinds = Kind::ALL.map(Kind::name);
                let message = format!("{kind:?} is not one of {}{}", kinds.join(", "), suggestion(kind, kinds));
                let diagnostic = Diagnostic::in_file(source, node.nearest("kind").at, message);
                self.diagnostics.push(Diagnostic { field: "kind".into(), ..diagnostic });
            }
            _ => node.items().iter().for_each(|item| self.add(source, item, namespace)),
        }
    }

    fn check(&mut self, source: &Arc<Source>, node: &Node, kind: Kind, namespace: &str) {
        let compiled = schema::compiled(kind);
        let (mut value, mut problems) = shape::conform(kind, node, &compiled.schema);
        let out_of_bounds: Vec<_> = (compiled.validator.iter())
            .filter(|validator| !validator.is_valid(&value))
            .flat_map(|validator| validator.iter_errors(&value))
            .map(|error| {
                let field = field_at(&value, error.instance_path().as_str());
                Problem { field, code: None, message: error.to_string() }
            })
            .collect();
        problems.extend(make_cluster_ready(&mut value, kind));

        let mut metadata = RawMeta::deserialize(&value["metadata"]).unwrap_or_default();
        if metadata.namespace.is_empty() {
            metadata.namespace = namespace.into();
        }
        let raw = RawObject { metadata, spec: value["spec"].take(), status: Value::Null };
        let (id, mut object) = raw.decode(kind);
        let invalid = take_problems(&mut object, &raw, problems.is_empty() && out_of_bounds.is_empty());
        value["spec"] = raw.spec;

        // Of several complaints about a field, the first is the most exact.
        for round in [invalid, out_of_bounds] {
            let is_new = |new: &Problem| !problems.iter().any(|known| is_within(&new.field, &known.field));
            let new: Vec<_> = round.into_iter().filter(is_new).collect();
            problems.extend(new);
        }
        let manifest =
            Manifest { id, value, source: source.clone(), node: node.clone(), is_valid: problems.is_empty() };
        let report =
            |problem: Problem| manifest.report(Severity::Error, &problem.field, problem.message).coded(problem.code);
        self.diagnostics.extend(problems.into_iter().map(report));
        self.manifests.push((manifest, object));
    }
}

/// Moves `metadata.version` to its annotation.
fn make_cluster_ready(value: &mut Value, kind: Kind) -> Option<Problem> {
    let metadata = value["metadata"].as_object_mut()?;
    if !kind.is_namespaced() {
        metadata.remove("namespace");
    }
    let version = metadata.remove("version")?;
    let annotated = &mut value["metadata"]["annotations"][annotation::VERSION];
    let before = std::mem::replace(annotated, version);
    (!before.is_null() && before != *annotated).then(|| Problem {
        field: "metadata.version".into(),
        code: None,
        message: format!("the annotation {} says {before}; remove one of the two", annotation::VERSION),
    })
}

/// All of an object's problems, where its fault holds only a summary. `is_unexplained` if nothing else was found.
fn take_problems(object: &mut AnyObject, raw: &RawObject, is_unexplained: bool) -> Vec<Problem> {
    fn of<S: Spec>(object: &mut Object<S>, raw: &RawObject, is_unexplained: bool) -> Vec<Problem> {
        let Err(fault) = &mut object.spec else { return Vec::new() };
        let summary = std::mem::replace(fault, Fault::new(Reason::InvalidSpec, REPORTED)).message;
        match S::deserialize(&raw.spec) {
            Ok(spec) => spec.problems(&raw.metadata.name, object.meta.annotation(annotation::VERSION)),
            Err(_) if is_unexplained => {
                let (field, message) = summary.split_once(": ").unwrap_or(("spec", &summary));
                vec![Problem { field: field.into(), code: None, message: message.into() }]
            }
            Err(_) => Vec::new(),
        }
    }
    match object {
        AnyObject::Connector(object) => of(object, raw, is_unexplained),
        AnyObject::Store(object) => of(object, raw, is_unexplained),
        AnyObject::DataSet(object) => of(object, raw, is_unexplained),
        AnyObject::DataSetGroup(object) => of(object, raw, is_unexplained),
        AnyObject::Transform(object) => of(object, raw, is_unexplained),
    }
}

fn is_within(field: &str, outer: &str) -> bool {
    field.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// A JSON pointer as a path like `spec.inputs[0]`.
fn field_at(root: &Value, pointer: &str) -> String {
    let (mut value, mut field) = (root, String::new());
    for step in pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")) {
        match step.parse::<usize>().ok().filter(|_| value.is_array()) {
            Some(index) => (value, field) = (&value[index], format!("{field}[{index}]")),
            None => (value, field) = (&value[&step], format!("{field}.{step}")),
        }
    }
    field.trim_start_matches('.').into()
}

const PACKAGE_DIRECTORIES: [&str; 4] = ["connector", "store", "dataset", "dataset-group"];

pub(super) fn is_package_directory(directory: &Path) -> bool {
    PACKAGE_DIRECTORIES.iter().any(|name| directory.ends_with(name))
}
