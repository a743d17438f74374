//! A hash of a table's rows that does not depend on their order or on how they are batched.
//!
//! It is the wrapping sum of one hash per row. Fingerprints are stored in status, so a change to any step here makes
//! every DataSet look changed once.

use std::ops::Range;

use anyhow::Result;
use arrow_array::{Array, RecordBatch, cast::AsArray};
use arrow_buffer::ArrowNativeType;
use arrow_cast::display::{ArrayFormatter, FormatOptions};
use arrow_schema::DataType;
use multiversion::multiversion;
use xxhash_rust::xxh3::xxh3_64;

use crate::table;

/// The fingerprint of a batch. Those of several add up, wrapping.
pub fn of_rows(batch: &RecordBatch) -> Result<u64> {
    of_columns(batch, table::name(batch.schema_ref())?, |name| !table::is_internal(name))
}

/// Of only the columns that `counts` picks.
pub fn of_columns(batch: &RecordBatch, table: &str, counts: impl Fn(&str) -> bool) -> Result<u64> {
    Ok(of_each_row(batch, table, counts)?.fold(0, u64::wrapping_add))
}

/// The hashes that [`of_columns`] adds up.
pub fn of_each_row<F: Fn(&str) -> bool>(
    batch: &RecordBatch,
    table: &str,
    counts: F,
) -> Result<impl Iterator<Item = u64> + use<F>> {
    let mut rows = vec![0; batch.num_rows()];
    let mut shape = xxh3_64(table.as_bytes());
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        if counts(field.name()) {
            let seed = xxh3_64(field.name().as_bytes());
            shape = shape.wrapping_add(seed);
            add_column(column, seed, &mut rows)?;
        }
    }
    Ok(rows.into_iter().map(move |row| mix(row ^ shape)))
}

/// The finaliser of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// Baseline x86-64 cannot multiply several 64-bit numbers at once, so this is also built for the processors that can.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn add_mixed(hashes: &mut [u64], values: &[u64], seed: u64) {
    for (hash, value) in hashes.iter_mut().zip(values) {
        *hash = hash.wrapping_add(mix(value ^ seed));
    }
}

/// Adds the hash of each value to that of its row. A null adds nothing, whatever bytes lie under it.
fn add_column(column: &dyn Array, seed: u64, rows: &mut [u64]) -> Result<()> {
    let into = Rows { column, seed, hashes: rows };
    match column.data_type() {
        DataType::Null => {}
        DataType::Boolean => into.add(column.as_boolean().values().iter().map(u64::from)),
        DataType::Utf8 => into.add_slices(column.as_string::<i32>().values(), column.as_string::<i32>().offsets()),
        DataType::LargeUtf8 => into.add_slices(column.as_string::<i64>().values(), column.as_string::<i64>().offsets()),
        DataType::Binary => into.add_slices(column.as_binary::<i32>().values(), column.as_binary::<i32>().offsets()),
        DataType::LargeBinary => {
            into.add_slices(column.as_binary::<i64>().values(), column.as_binary::<i64>().offsets())
        }
        DataType::FixedSizeBinary(_) => {
            let values = column.as_fixed_size_binary();
            into.add((0..values.len()).map(|row| xxh3_64(values.value(row))));
        }
        DataType::List(_) => {
            into.add_lists(column.as_list::<i32>().values(), column.as_list::<i32>().offsets(), in_order)?
        }
        DataType::LargeList(_) => {
            into.add_lists(column.as_list::<i64>().values(), column.as_list::<i64>().offsets(), in_order)?;
        }
        // Go emits the entries of a map in a random order.
        DataType::Map(..) => into.add_lists(column.as_map().entries(), column.as_map().offsets(), in_any_order)?,
        DataType::Struct(fields) => {
            let mut members = vec![0; column.len()];
            for (field, member) in fields.iter().zip(column.as_struct().columns()) {
                add_column(member, xxh3_64(field.name().as_bytes()), &mut members)?;
            }
            into.add(members.into_iter());
        }
        DataType::Dictionary(_, values) => add_column(&arrow_cast::cast(column, values)?, seed, into.hashes)?,
        other => match other.primitive_width() {
            Some(width) => {
                let data = column.to_data();
                let bytes = &data.buffers()[0][data.offset() * width..];
                match width {
                    1 => into.add(words::<1>(bytes)),
                    2 => into.add(words::<2>(bytes)),
                    4 => into.add(words::<4>(bytes)),
                    8 => into.add(words::<8>(bytes)),
                    _ => into.add(bytes.chunks_exact(width).map(xxh3_64)),
                }
            }
            None => into.add_as_text()?,
        },
    }
    Ok(())
}

struct Rows<'a> {
    column: &'a dyn Array,
    seed: u64,
    hashes: &'a mut [u64],
}

impl Rows<'_> {
    fn add(self, values: impl Iterator<Item = u64>) {
        let mut values: Vec<_> = values.take(self.hashes.len()).collect();
        if let Some(nulls) = self.column.nulls().filter(|nulls| nulls.null_count() > 0) {
            // `mix` keeps 0, so the seed adds nothing.
            (!nulls.inner()).set_indices().for_each(|row| values[row] = self.seed);
        }
        add_mixed(self.hashes, &values, self.seed);
    }

    fn add_slices<O: ArrowNativeType>(self, bytes: &[u8], offsets: &[O]) {
        self.add(ranges(offsets).map(|range| xxh3_64(&bytes[range])));
    }

    fn add_lists<O: ArrowNativeType>(self, items: &dyn Array, offsets: &[O], fold: fn(u64, &u64) -> u64) -> Result<()> {
        let start = offsets.first().map_or(0, |offset| offset.as_usize());
        let mut hashes = vec![0; offsets.last().map_or(0, |offset| offset.as_usize()) - start];
        add_column(&items.slice(start, hashes.len()), self.seed, &mut hashes)?;
        self.add(ranges(offsets).map(|range| hashes[range.start - start..range.end - start].iter().fold(1, fold)));
        Ok(())
    }

    /// For the layouts that no SDK produces by itself: views, unions, run ends and lists of a fixed size.
    fn add_as_text(self) -> Result<()> {
        let options = FormatOptions::new().with_null("\0");
        let (formatter, mut text) = (ArrayFormatter::try_new(self.column, &options)?, String::new());
        let hashes = (0..self.column.len()).map(|row| {
            text.clear();
            formatter.value(row).write(&mut text).map(|()| xxh3_64(text.as_bytes()))
        });
        let hashes = hashes.collect::<Result<Vec<_>, _>>()?;
        self.add(hashes.into_iter());
        Ok(())
    }
}

fn in_order(list: u64, item: &u64) -> u64 {
    mix(list).wrapping_add(*item)
}

fn in_any_order(map: u64, entry: &u64) -> u64 {
    map.wrapping_add(*entry)
}

fn ranges<O: ArrowNativeType>(offsets: &[O]) -> impl Iterator<Item = Range<usize>> {
    offsets.windows(2).map(|pair| pair[0].as_usize()..pair[1].as_usize())
}

fn words<const WIDTH: usize>(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks::<WIDTH>().0.iter().map(|value| {
        let mut word = [0; 8];
        word[..WIDTH].copy_from_slice(value);
        u64::from_le_bytes(word)
    })
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, sync::Arc};

    use arrow_array::{types::Int32Type, *};
    use arrow_schema::{Field, Schema};

    use super::*;

    type Row = (Option<i64>, Option<&'static str>, Option<bool>, Option<Vec<Option<i32>>>);

    fn table(columns: Vec<(&str, ArrayRef)>) -> RecordBatch {
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let schema = Schema::new_with_metadata(batch.schema().fields().clone(), [(table::NAME, "t")]);
        batch.with_schema(Arc::new(schema)).unwrap()
    }

    fn batch(rows: &[Row]) -> RecordBatch {
        let flags: ArrayRef = Arc::new(rows.iter().map(|row| row.2).collect::<BooleanArray>());
        let flag = Arc::new(Field::new("flag", DataType::Boolean, true));
        table(vec![
            ("id", Arc::new(rows.iter().map(|row| row.0).collect::<Int64Array>())),
            ("text", Arc::new(rows.iter().map(|row| row.1).collect::<StringArray>())),
            ("nested", Arc::new(StructArray::from(vec![(flag, flags)]))),
            ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(rows.iter().map(|row| row.3.clone())))),
        ])
    }

    fn row(random: &mut fastrand::Rng) -> Row {
        let list = (0..random.usize(0..3)).map(|_| random.bool().then(|| random.i32(0..2))).collect();
        (
            random.bool().then(|| random.i64(0..2)),
            random.choice([None, Some(""), Some("a")]).unwrap(),
            random.bool().then(|| random.bool()),
            random.bool().then_some(list),
        )
    }

    #[test]
    fn the_stored_format_is_pinned() {
        let rows = [(Some(-1), Some("é"), Some(true), Some(vec![Some(1), None])), (None, None, None, None)];
        assert_eq!(of_rows(&batch(&rows)).unwrap(), 15_222_995_639_396_524_626);
    }

    #[test]
    fn order_and_batching_do_not_matter() {
        let mut random = fastrand::Rng::with_seed(5);
        for _ in 0..200 {
            let mut rows: Vec<_> = (0..30).map(|_| row(&mut random)).collect();
            let whole = of_rows(&batch(&rows)).unwrap();
            random.shuffle(&mut rows);
            let (shuffled, cut) = (batch(&rows), random.usize(0..=30));
            let parts = [shuffled.slice(0, cut), shuffled.slice(cut, 30 - cut)].map(|part| of_rows(&part).unwrap());
            assert_eq!(parts[0].wrapping_add(parts[1]), whole);
        }
    }

    /// So few values that tables often differ only by a swap between rows, a repeat, or null against empty.
    #[test]
    fn different_tables_differ() {
        let (mut random, mut seen) = (fastrand::Rng::with_seed(6), BTreeMap::new());
        for _ in 0..5000 {
            let mut rows: Vec<_> = (0..random.usize(0..4)).map(|_| row(&mut random)).collect();
            rows.sort();
            assert_eq!(*seen.entry(of_rows(&batch(&rows)).unwrap()).or_insert(rows.clone()), rows);
        }
    }

    #[test]
    fn bookkeeping_and_bytes_under_a_null_do_not_count() {
        let hidden = |value| Arc::new(Int64Array::new(vec![value].into(), Some(vec![false].into())));
        let of =
            |value| of_rows(&table(vec![("a", hidden(value)), ("_cq_id", Arc::new(Int64Array::from(vec![value])))]));
        assert_eq!(of(1).unwrap(), of(2).unwrap());
    }
}
