//! Changes to the innermost fields of a column, in the order in which Parquet numbers them.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use arrow_array::{Array, ArrayRef, ListArray, MapArray, StructArray, cast::AsArray};
use arrow_schema::{DataType, Field};

/// `field`, with each leaf replaced.
pub fn map_field(field: &Field, leaf: &mut dyn FnMut(&Field) -> Field) -> Field {
    let mut inner = |field: &Field| Arc::new(map_field(field, leaf));
    let type_ = match field.data_type() {
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(inner(item), *size),
        DataType::Map(entries, is_sorted) => DataType::Map(inner(entries), *is_sorted),
        DataType::Struct(members) => DataType::Struct(members.iter().map(|member| inner(member)).collect()),
        _ => return leaf(field),
    };
    field.clone().with_data_type(type_)
}

/// A plain column as `to`, which has its shape. `leaf` is given the values of each leaf, and the field that they are for.
pub fn map_values(
    values: &ArrayRef,
    to: &Field,
    leaf: &mut dyn FnMut(&ArrayRef, &Field) -> Result<ArrayRef>,
) -> Result<ArrayRef> {
    // The row of an item says nothing of the row of its list.
    let without_row = |error: anyhow::Error| anyhow!("{error}");
    Ok(match to.data_type() {
        DataType::List(item) => {
            let (_, offsets, items, nulls) = values.as_list::<i32>().clone().into_parts();
            let items = map_values(&items, item, leaf).map_err(without_row)?;
            Arc::new(ListArray::try_new(item.clone(), offsets, items, nulls)?)
        }
        DataType::Struct(members) => {
            let parts = values.as_struct().columns().iter().zip(members);
            let columns = parts.map(|(values, member)| map_values(values, member, leaf)).collect::<Result<_>>()?;
            Arc::new(StructArray::try_new_with_length(members.clone(), columns, values.nulls().cloned(), values.len())?)
        }
        DataType::Map(entry, is_sorted) => {
            let (_, offsets, entries, nulls, _) = values.as_map().clone().into_parts();
            let entries = map_values(&(Arc::new(entries) as ArrayRef), entry, leaf).map_err(without_row)?;
            Arc::new(MapArray::try_new(entry.clone(), offsets, entries.as_struct().clone(), nulls, *is_sorted)?)
        }
        _ => leaf(values, to)?,
    })
}
