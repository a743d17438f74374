//! Which table features are supported. One that a table allows but does not use stands in nobody's way.

use anyhow::{Result, bail, ensure};

use super::{action::Protocol, snapshot::Snapshot};

const NO_ZONE: &str = "timestampNtz";
const READER: [&str; 5] = [NO_ZONE, "vacuumProtocolCheck", "columnMapping", "deletionVectors", "variantType"];
/// Each with the first writer version that implies it.
const LEGACY_WRITER: [(&str, u32); 7] = [
    ("appendOnly", 2),
    ("invariants", 2),
    ("checkConstraints", 3),
    ("changeDataFeed", 4),
    ("generatedColumns", 4),
    ("columnMapping", 5),
    ("identityColumns", 6),
];
/// The keys in a column's metadata that bind a writer, and what they are part of.
const COLUMN_RULES: [(&str, &str); 4] = [
    ("\"delta.invariants\"", "invariants"),
    ("\"delta.generationExpression\"", "generatedColumns"),
    ("\"delta.identity.", "identityColumns"),
    ("\"__CHAR_VARCHAR_TYPE_STRING\"", "char or varchar columns"),
];

pub fn check_readable(Snapshot { protocol, metadata, files, .. }: &Snapshot) -> Result<()> {
    let version = protocol.min_reader_version;
    ensure!(version <= 3, "it needs reader version {version}, which is not supported");
    let mut listed = protocol.reader_features.iter().flatten().map(String::as_str);
    let is_mapped = metadata.property("delta.columnMapping.mode").is_some_and(|it| !it.eq_ignore_ascii_case("none"));
    let in_use = [
        (is_mapped, "columnMapping"),
        (files.keys().any(|file| file.deletion_vector.is_some()), "deletionVectors"),
        (
            files.values().any(|file| file.path.starts_with('/') || file.path.contains(":/")),
            "absolute paths, as a shallow clone does",
        ),
        (metadata.format["provider"] != "parquet", "files that are not Parquet"),
    ];
    match listed.find(|it| !READER.contains(it)).or(in_use.iter().find(|it| it.0).map(|it| it.1)) {
        Some(feature) => bail!("it uses {feature}, which is not supported; copy it to a table that does not"),
        None => Ok(()),
    }
}

pub fn check_writable(snapshot: &Snapshot) -> Result<()> {
    check_readable(snapshot)?;
    let (Snapshot { protocol, metadata, tombstones, .. }, version) = (snapshot, snapshot.protocol.min_writer_version);
    ensure!(version <= 7, "it needs writer version {version}, which is not supported");
    let is_known = |feature: &str| READER.contains(&feature) || LEGACY_WRITER.iter().any(|it| it.0 == feature);
    let mut listed = protocol.writer_features.iter().flatten().map(String::as_str);
    let in_use = [
        (metadata.configuration.keys().any(|key| key.starts_with("delta.constraints.")), "checkConstraints"),
        (is_on(snapshot, "delta.enableChangeDataFeed"), "changeDataFeed"),
        (tombstones.keys().any(|file| file.deletion_vector.is_some()), "deletionVectors"),
    ];
    let of_columns = COLUMN_RULES.map(|(key, feature)| (metadata.schema_string.contains(key), feature));
    match listed.find(|it| !is_known(it)).or(in_use.iter().chain(&of_columns).find(|it| it.0).map(|it| it.1)) {
        Some(feature) => bail!("it uses {feature}, which is not supported for writing; write to a table that does not"),
        None => Ok(()),
    }
}

pub fn check_may_remove(snapshot: &Snapshot) -> Result<()> {
    ensure!(
        !is_on(snapshot, "delta.appendOnly"),
        "it is appendOnly, and rows would be replaced; set writeMode: append"
    );
    Ok(())
}

fn is_on(snapshot: &Snapshot, property: &str) -> bool {
    snapshot.metadata.property(property).is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// The lowest that allows all that `present` does, and if need be timestamps with no zone.
pub fn protocol(present: Option<&Protocol>, has_no_zone: bool) -> Protocol {
    let lowest = Protocol { min_reader_version: 1, min_writer_version: 1, ..Protocol::default() };
    let present = present.cloned().unwrap_or(lowest);
    if !has_no_zone || present.reader_features.iter().flatten().any(|feature| feature == NO_ZONE) {
        return present;
    }
    let implied = LEGACY_WRITER.iter().filter(|(_, since)| *since <= present.min_writer_version);
    let mut writer = match present.min_writer_version {
        7.. => present.writer_features.unwrap_or_default(),
        _ => implied.map(|(feature, _)| feature.to_string()).collect(),
    };
    let mut reader = present.reader_features.unwrap_or_default();
    reader.extend(writer.iter().find(|it| *it == "columnMapping" && !reader.contains(it)).cloned());
    reader.push(NO_ZONE.into());
    writer.push(NO_ZONE.into());
    Protocol {
        min_reader_version: 3,
        min_writer_version: 7,
        reader_features: Some(reader),
        writer_features: Some(writer),
    }
}
