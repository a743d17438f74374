//! Between a manifest's entry and a file as the code that both formats share has it.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_schema::DataType::{self, *};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{
    manifest::Entry,
    metadata::{Metadata, Spec},
    partitions,
    schema::id_of,
};
use crate::lake::{
    bounds::{self, Bound, Bounds},
    file::{Add, TAG},
    schema::Column,
};

const PERCENT: &AsciiSet = &CONTROLS.add(b'%');

pub fn url_of(table: &Metadata, relative: &str) -> String {
    format!("{}/{relative}", table.location.trim_end_matches('/'))
}

/// With none of its rows deleted.
pub fn as_add(table: &Metadata, entry: &Entry, spec: &Spec, columns: &Arc<[Column]>) -> Result<Add> {
    let Entry { path, format, .. } = entry;
    ensure!(
        format.eq_ignore_ascii_case("parquet"),
        "its file {path} is {format}; only Parquet is supported, so rewrite it"
    );
    ensure!(entry.key_metadata.is_none(), "its file {path} is encrypted, which is not supported");
    let mut add = Add {
        path: utf8_percent_encode(path.strip_prefix(&url_of(table, "")).unwrap_or(path), PERCENT).to_string(),
        partition_values: partitions::from_avro(&entry.partition, spec, columns),
        size: entry.size.try_into()?,
        // It only says in which order files are read.
        modification_time: entry.sequence_number,
        tags: entry.tag.clone().map(|tag| [(TAG.into(), Some(tag))].into()),
        columns: columns.clone(),
        ..Add::default()
    };
    add.set_rows(entry.rows.try_into()?);
    Ok(add)
}

/// For a file that has just been written. It is in no snapshot yet.
pub fn as_entry(table: &Metadata, add: &Add, spec: &Spec, columns: &[Column]) -> Result<Entry> {
    let mut entry = Entry {
        path: url_of(table, &add.id()),
        format: "PARQUET".into(),
        partition: partitions::to_avro(&add.partition_values, spec, columns)?,
        rows: add.rows().unwrap_or(0).try_into()?,
        size: add.size.try_into()?,
        tag: add.tags.as_ref().and_then(|tags| tags.get(TAG)?.clone()),
        ..Entry::default()
    };
    for column in add.columns.iter() {
        let Some((id, Bounds { least, greatest, nulls })) = id_of(column).zip(add.measured.get(&column.name)) else {
            continue;
        };
        let ([_, values, null_values, _], field) = (&mut entry.counts, column.stored()?);
        values.push((id, entry.rows));
        null_values.extend(nulls.map(|nulls| (id, nulls as i64)));
        for (all, bound) in entry.bounds.iter_mut().zip([least, greatest]) {
            all.extend(bound.as_ref().map(|bound| (id, encode(bound, field.data_type()))));
        }
    }
    Ok(entry)
}

fn encode(bound: &Bound, type_: &DataType) -> Vec<u8> {
    match (bound, type_) {
        (Bound::Text(text), _) => text.as_bytes().into(),
        (Bound::Whole(number), Decimal128(..)) => bounds::big_endian(*number),
        (Bound::Whole(number), _) => number.to_le_bytes()[..type_.primitive_width().unwrap_or(1)].into(),
    }
}

pub fn bounds(entry: &Entry, column: &Column) -> Option<Bounds> {
    let field = column.stored().ok()?;
    // A column that was widened has its old width in older files.
    let decode = |bytes: &[u8]| match field.data_type() {
        Utf8 => Some(Bound::Text(str::from_utf8(bytes).ok()?.into())),
        Decimal128(..) => Bound::from_big_endian(bytes),
        Int32 | Int64 | Date32 | Timestamp(..) => Bound::from_big_endian(&Vec::from_iter(bytes.iter().rev().copied())),
        _ => None,
    };
    let [least, greatest] = entry.bounds_of(id_of(column)?).map(|bytes| decode(bytes?));
    Some(Bounds { least, greatest, nulls: None })
}
