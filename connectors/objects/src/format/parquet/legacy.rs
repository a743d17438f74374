//! Two old types that the library misreads if left to itself: it wraps an INT96 outside 1677 to 2262, and drops the
//! months of an INTERVAL.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::{
    Array, ArrayRef, IntervalMonthDayNanoArray,
    cast::AsArray,
    types::{IntervalMonthDayNano, TimestampMicrosecondType, TimestampNanosecondType},
};
use arrow_schema::{DataType, Field, TimeUnit};
use parquet::{
    basic::{ConvertedType, Type as Physical},
    schema::types::{SchemaDescriptor, Type},
};

use super::leaves;

/// The positions of the top-level columns that have an INT96 in them.
pub fn with_int96(schema: &SchemaDescriptor) -> Vec<usize> {
    let leaves = (0..schema.num_columns()).filter(|leaf| schema.column(*leaf).physical_type() == Physical::INT96);
    let mut roots: Vec<_> = leaves.map(|leaf| schema.get_column_root_idx(leaf)).collect();
    roots.dedup();
    roots
}

/// Of each leaf of a top-level column in turn, whether it is an INT96.
pub fn int96_leaves(schema: &SchemaDescriptor, root: usize) -> impl Iterator<Item = bool> {
    let leaves = (0..schema.num_columns()).filter(move |leaf| schema.get_column_root_idx(*leaf) == root);
    leaves.map(move |leaf| schema.column(leaf).physical_type() == Physical::INT96)
}

/// `field` with each INT96 in `unit`. `int96` says of each of its leaves in turn whether it is one.
pub fn in_unit(field: &Field, unit: TimeUnit, int96: &mut impl Iterator<Item = bool>) -> Field {
    leaves::map_field(field, &mut |leaf| match (int96.next(), leaf.data_type()) {
        (Some(true), DataType::Timestamp(_, zone)) => {
            leaf.clone().with_data_type(DataType::Timestamp(unit, zone.clone()))
        }
        _ => leaf.clone(),
    })
}

/// Of one column read in both units: whether any value has nanoseconds, and whether any is too far for them.
pub fn compare(micros: &dyn Array, nanos: &dyn Array) -> (bool, bool) {
    if let (Some(micros), Some(nanos)) =
        (micros.as_primitive_opt::<TimestampMicrosecondType>(), nanos.as_primitive_opt::<TimestampNanosecondType>())
    {
        let has_nanos = micros.iter().zip(nanos).any(|(micros, nanos)| micros.map(|it| it.wrapping_mul(1000)) != nanos);
        return (has_nanos, micros.iter().flatten().any(|it| it.checked_mul(1000).is_none()));
    }
    let children =
        |array: &dyn Array| Vec::from_iter(array.to_data().child_data().iter().cloned().map(arrow_array::make_array));
    let found = children(micros).into_iter().zip(children(nanos)).map(|(micros, nanos)| compare(&micros, &nanos));
    found.fold((false, false), |all, one| (all.0 || one.0, all.1 || one.1))
}

pub fn is_interval(column: &Type) -> bool {
    column.is_primitive() && column.get_basic_info().converted_type() == ConvertedType::INTERVAL
}

/// The schema with each INTERVAL as its twelve bytes. None if there is none.
pub fn without_intervals(schema: &SchemaDescriptor) -> Result<Option<SchemaDescriptor>> {
    let intervals: Vec<_> = schema.columns().iter().filter(|leaf| is_interval(leaf.self_type())).collect();
    for leaf in &intervals {
        ensure!(
            leaf.path().parts().len() == 1,
            "column {}: an INTERVAL within a list or a struct is not supported",
            leaf.path()
        );
    }
    let bare = |column: &Arc<Type>| match is_interval(column) {
        true => Type::primitive_type_builder(column.name(), Physical::FIXED_LEN_BYTE_ARRAY)
            .with_repetition(column.get_basic_info().repetition())
            .with_length(12)
            .build()
            .map(Arc::new),
        false => Ok(column.clone()),
    };
    let columns = schema.root_schema().get_fields().iter().map(bare).collect::<Result<_, _>>()?;
    let root = Type::group_type_builder(schema.name()).with_fields(columns).build()?;
    Ok((!intervals.is_empty()).then(|| SchemaDescriptor::new(Arc::new(root))))
}

/// From months, days and milliseconds.
pub fn intervals(bytes: &ArrayRef) -> ArrayRef {
    let interval = |bytes: &[u8]| {
        let word = |index: usize| u32::from_le_bytes(bytes.as_chunks().0[index]);
        IntervalMonthDayNano::new(word(0) as i32, word(1) as i32, i64::from(word(2)) * 1_000_000)
    };
    Arc::new(IntervalMonthDayNanoArray::from_iter(bytes.as_fixed_size_binary().iter().map(|it| it.map(interval))))
}
