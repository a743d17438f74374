//! The changes to DataSets that would break a reader of a published version.

use datakit_api::{Column, DataSetSpec, version};
use datakit_planner::resolve::{AnyObject, Id};
use datakit_spec::scalar;

use super::{Bundle, Diagnostic, Manifest, Severity};

/// They are errors, unless the version has been raised out of the published one's `^` range.
pub fn changes(published: &Bundle, bundle: &Bundle, reference: &str) -> Vec<Diagnostic> {
    let mut found = Vec::new();
    for (id, old) in &published.manifests {
        let Some(before) = spec(published, id).filter(|_| !old.was_pulled()) else { continue };
        let new = bundle.manifests.get(id);
        let is_announced = is_new_major(version_of(published, Some(old)), version_of(bundle, new));
        let (severity, cure) = match is_announced {
            true => (Severity::Warning, "the new major version says so"),
            false => (Severity::Error, "undo that, or raise the major version"),
        };
        let mut report = |manifest: &Manifest, field: &str, change: String| {
            let message = format!("{change}, which breaks readers of {reference}; {cure}");
            found.push(manifest.report(severity, field, message));
        };
        match (new, spec(bundle, id)) {
            (None, _) => report(old, "metadata.name", "the DataSet is removed".into()),
            (Some(new), Some(after)) => {
                let broken = before.schema.iter().flat_map(|column| column_changes(column, &after.schema));
                broken.for_each(|(field, change)| report(new, &field, change));
            }
            // It has errors of its own.
            (Some(_), None) => {}
        }
    }
    found
}

fn spec<'a>(bundle: &'a Bundle, id: &Id) -> Option<&'a DataSetSpec> {
    match bundle.catalog.any(id)? {
        AnyObject::DataSet(dataset) => dataset.spec.as_ref().ok(),
        _ => None,
    }
}

/// A DataSet's own, or else its package's.
fn version_of<'a>(bundle: &'a Bundle, manifest: Option<&'a Manifest>) -> Option<&'a str> {
    manifest.and_then(Manifest::version).or_else(|| Some(bundle.versions()).filter(|all| all.len() == 1)?.pop_first())
}

fn is_new_major(old: Option<&str>, new: Option<&str>) -> bool {
    let major = |text: Option<&str>| {
        version::parse(text?)
            .ok()
            .map(|version| (version.major(), if version.major() == 0 { version.minor() } else { 0 }))
    };
    major(old).zip(major(new)).is_some_and(|(old, new)| new > old)
}

/// Each with its field.
fn column_changes(before: &Column, schema: &[Column]) -> Vec<(String, String)> {
    let name = &before.name;
    let Some(index) = schema.iter().position(|column| column.name == *name) else {
        return vec![("spec.schema".into(), format!("the column {name:?} is removed"))];
    };
    let (after, mut changes) = (&schema[index], Vec::new());
    if !holds(&after.type_, &before.type_) {
        let verb = if holds(&before.type_, &after.type_) { "is narrowed" } else { "changes" };
        let change = format!("the column {name:?} {verb} from {} to {}", before.type_, after.type_);
        changes.push((format!("spec.schema[{index}].type"), change));
    }
    if before.required && !after.required {
        changes.push((format!("spec.schema[{index}].required"), format!("the column {name:?} is no longer required")));
    }
    changes
}

/// Whether the type `wide` is of the same kind as `narrow`, and has room for all of its values.
fn holds(wide: &str, narrow: &str) -> bool {
    match (wide.trim_end().strip_suffix("[]"), narrow.trim_end().strip_suffix("[]")) {
        (Some(wide), Some(narrow)) => holds(wide, narrow),
        _ => {
            let ((kind, room), (other_kind, needed)) = (capacity(wide), capacity(narrow));
            kind == other_kind && room[0] >= needed[0] && room[1] >= needed[1]
        }
    }
}

/// A type's kind, and its room: digits before and after the point for a decimal, and one size for the others.
fn capacity(declared: &str) -> (String, [i64; 2]) {
    let inside = declared.split_once('(').and_then(|(_, rest)| rest.split(')').next()).unwrap_or_default();
    let numbers: Vec<i64> =
        inside.split(',').filter_map(|number| number.trim().parse::<i32>().ok().map(i64::from)).collect();
    let name = scalar::type_name(declared);
    let (kind, room) = match (name.as_str(), numbers.as_slice()) {
        ("smallint", _) => ("integer", [16, 0]),
        ("integer", _) => ("integer", [32, 0]),
        ("bigint", _) => ("integer", [64, 0]),
        ("real" | "float", _) => ("float", [32, 0]),
        ("double", _) => ("float", [64, 0]),
        ("decimal", [precision, scale]) => ("decimal", [precision - scale, *scale]),
        ("timestamp", _) if declared.to_lowercase().starts_with("timestamptz") => {
            ("timestamptz", [numbers.first().copied().unwrap_or(i64::MAX), 0])
        }
        ("decimal", []) => ("decimal", [i64::MAX; 2]),
        (kind, numbers) => (kind, [numbers.first().copied().unwrap_or(i64::MAX), 0]),
    };
    (kind.into(), room)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_holds_its_other_spellings_and_the_narrower_ones_of_its_kind() {
        for (wide, narrow, expected) in [
            ("int", "INTEGER", (true, true)),
            ("bigint", "integer", (true, false)),
            ("double", "float", (true, false)),
            ("string", "varchar(20)", (true, false)),
            ("varchar(21)", "varchar(20)", (true, false)),
            ("decimal", "numeric(10, 2)", (true, false)),
            ("decimal(11,3)", "decimal(10,2)", (true, false)),
            ("decimal(10,3)", "decimal(10,2)", (false, false)),
            ("bigint[]", "integer[]", (true, false)),
            ("timestamptz", "timestamp", (false, false)),
            ("string", "integer", (false, false)),
            ("integer[]", "integer", (false, false)),
        ] {
            assert_eq!((holds(wide, narrow), holds(narrow, wide)), expected, "{wide} and {narrow}");
        }
    }

    #[test]
    fn before_the_first_release_a_minor_version_may_break_readers() {
        for (old, new, expected) in [
            ("1.2.0", "2.0.0", true),
            ("1.2.0", "1.3.0", false),
            ("0.1.0", "0.2.0", true),
            ("0.1.0", "0.1.1", false),
            ("2.0.0", "1.0.0", false),
        ] {
            assert_eq!(is_new_major(Some(old), Some(new)), expected, "{old} to {new}");
        }
        assert!(!is_new_major(None, Some("2.0.0")));
    }
}
