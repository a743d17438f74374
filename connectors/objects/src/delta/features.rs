//! Which table features we can write with. One that a table allows but does not use stands in nobody's way.

use anyhow::{Result, bail, ensure};

use super::{action::Protocol, kernel::Loaded};
use crate::lake::schema::Column;

const NO_ZONE: &str = "timestampNtz";
const MAPPING: &str = "columnMapping";
/// Our commits and the kernel's checkpoints keep these intact.
const KEPT: [&str; 8] = [
    NO_ZONE,
    "deletionVectors",
    "domainMetadata",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
];
/// Each with the first writer version that implies it.
const LEGACY_WRITER: [(&str, u32); 7] = [
    ("appendOnly", 2),
    ("invariants", 2),
    ("checkConstraints", 3),
    ("changeDataFeed", 4),
    ("generatedColumns", 4),
    (MAPPING, 5),
    ("identityColumns", 6),
];
/// The keys in a column's metadata that bind a writer, and what they are part of.
const COLUMN_RULES: [(&str, &str); 4] = [
    ("\"delta.invariants\"", "invariants"),
    ("\"delta.generationExpression\"", "generatedColumns"),
    ("\"delta.identity.", "identityColumns"),
    ("\"__CHAR_VARCHAR_TYPE_STRING\"", "char or varchar columns"),
];

pub fn check_writable(table: &Loaded) -> Result<()> {
    let Loaded { protocol, metadata, .. } = table;
    let version = protocol.min_writer_version;
    ensure!(version <= 7, "it needs writer version {version}, which is not supported");
    let is_known = |feature: &str| KEPT.contains(&feature) || LEGACY_WRITER.iter().any(|it| it.0 == feature);
    let mut listed = protocol.writer_features.iter().flatten().map(String::as_str);
    let in_use = [
        (metadata.configuration.keys().any(|key| key.starts_with("delta.constraints.")), "checkConstraints"),
        (is_on(table, "delta.enableChangeDataFeed"), "changeDataFeed"),
    ];
    let of_columns = COLUMN_RULES.map(|(key, feature)| (metadata.schema_string.contains(key), feature));
    match listed.find(|it| !is_known(it)).or(in_use.iter().chain(&of_columns).find(|it| it.0).map(|it| it.1)) {
        Some(feature) => bail!("it uses {feature}, which is not supported for writing; write to a table that does not"),
        None => Ok(()),
    }
}

pub fn check_may_remove(table: &Loaded) -> Result<()> {
    ensure!(!is_on(table, "delta.appendOnly"), "it is appendOnly, and rows would be replaced; set writeMode: append");
    Ok(())
}

fn is_on(table: &Loaded, property: &str) -> bool {
    table.metadata.property(property).is_some_and(|value| value.eq_ignore_ascii_case("true"))
}

/// The lowest that allows all that `present` does, and these columns.
pub fn protocol(present: Option<&Protocol>, columns: &[Column]) -> Protocol {
    let lowest = Protocol { min_reader_version: 1, min_writer_version: 1, ..Protocol::default() };
    let present = present.cloned().unwrap_or(lowest);
    let has = |feature: &str| {
        present.reader_features.iter().flatten().any(|it| it == feature)
            || (feature == MAPPING && present.min_reader_version == 2 && present.min_writer_version >= 5)
    };
    let used =
        [(NO_ZONE, columns.iter().any(Column::has_no_zone)), (MAPPING, columns.iter().any(|it| it.mapping.is_some()))];
    let lacking =
        Vec::from_iter(used.into_iter().filter(|(it, is_used)| *is_used && !has(it)).map(|(it, _)| it.to_string()));
    if lacking.is_empty() {
        return present;
    }
    let implied = LEGACY_WRITER.iter().filter(|(_, since)| *since <= present.min_writer_version);
    let mut writer = match present.min_writer_version {
        7.. => present.writer_features.unwrap_or_default(),
        _ => implied.map(|(feature, _)| feature.to_string()).collect(),
    };
    let mut reader = present.reader_features.unwrap_or_default();
    for feature in lacking.into_iter().chain((present.min_reader_version == 2).then(|| MAPPING.into())) {
        for features in [&mut reader, &mut writer].into_iter().filter(|it| !it.contains(&feature)) {
            features.push(feature.clone());
        }
    }
    Protocol {
        min_reader_version: 3,
        min_writer_version: 7,
        reader_features: Some(reader),
        writer_features: Some(writer),
    }
}
