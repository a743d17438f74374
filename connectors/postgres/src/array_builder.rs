//! From a column's values, in PostgreSQL's binary form, to an array.

use std::{mem, sync::Arc};

use anyhow::{Result, bail};
use arrow_array::{types::*, *};
use arrow_buffer::{ArrowNativeType, Buffer, NullBufferBuilder, OffsetBuffer, ScalarBuffer};
use arrow_schema::DataType;
use datakit_connector::limits;
use datakit_spec::scalar;

use crate::{
    copy_format::{MALFORMED, cell, take},
    numeric,
    types::{EPOCH_DAYS, Form},
};

pub struct ArrayBuilder {
    values: Values,
    nulls: NullBufferBuilder,
}

/// Floats and times are kept as integers of their width.
enum Values {
    Boolean(Vec<bool>),
    Two(Vec<i16>),
    Four(Vec<i32>),
    Eight(Vec<i64>),
    Date(Vec<i32>),
    Timestamp(Vec<i64>),
    Decimal(Vec<i128>, i8),
    Uuid(Vec<u8>),
    Bytes { form: Form, ends: Vec<i32>, data: Vec<u8> },
    List { ends: Vec<i32>, items: Box<ArrayBuilder> },
}

impl ArrayBuilder {
    pub fn new(type_: &DataType, form: Form) -> ArrayBuilder {
        let values = match type_ {
            DataType::Boolean => Values::Boolean(Vec::new()),
            DataType::Int16 => Values::Two(Vec::new()),
            DataType::Int32 | DataType::Float32 => Values::Four(Vec::new()),
            DataType::Int64 | DataType::Float64 | DataType::Time64(_) => Values::Eight(Vec::new()),
            DataType::Date32 => Values::Date(Vec::new()),
            DataType::Timestamp(..) => Values::Timestamp(Vec::new()),
            DataType::Decimal128(_, scale) => Values::Decimal(Vec::new(), *scale),
            DataType::FixedSizeBinary(_) => Values::Uuid(Vec::new()),
            DataType::List(item) => {
                Values::List { ends: vec![0], items: ArrayBuilder::new(item.data_type(), form).into() }
            }
            _ => Values::Bytes { form, ends: vec![0], data: Vec::new() },
        };
        ArrayBuilder { values, nulls: NullBufferBuilder::new(0) }
    }

    /// None if the value does not fit. Left to itself the compiler calls it, which costs a quarter of its time.
    #[inline(always)]
    pub fn push(&mut self, cell: Option<&[u8]>) -> Option<()> {
        fn fixed<const N: usize>(cell: Option<&[u8]>) -> Option<[u8; N]> {
            cell.map_or(Some([0; N]), |bytes| bytes.try_into().ok())
        }
        self.nulls.append(cell.is_some());
        match &mut self.values {
            Values::Boolean(values) => values.push(fixed(cell)? != [0]),
            Values::Two(values) => values.push(i16::from_be_bytes(fixed(cell)?)),
            Values::Four(values) => values.push(i32::from_be_bytes(fixed(cell)?)),
            Values::Eight(values) => values.push(i64::from_be_bytes(fixed(cell)?)),
            Values::Date(values) => values.push(match i32::from_be_bytes(fixed(cell)?) {
                i32::MAX => scalar::DATE_INFINITY,
                i32::MIN => -scalar::DATE_INFINITY,
                days => days.checked_add(EPOCH_DAYS)?,
            }),
            Values::Timestamp(values) => values.push(match i64::from_be_bytes(fixed(cell)?) {
                i64::MAX => scalar::TIMESTAMP_INFINITY,
                i64::MIN => -scalar::TIMESTAMP_INFINITY,
                since => scalar::pack_timestamp(
                    i128::from(since) + i128::from(i64::from(EPOCH_DAYS) * scalar::DAY_MICROSECONDS),
                )?,
            }),
            Values::Decimal(values, scale) => values.push(cell.map_or(Some(0), |it| numeric::to_scaled(it, *scale))?),
            Values::Uuid(values) => values.extend_from_slice(&fixed::<16>(cell)?),
            Values::Bytes { form, ends, data } => {
                match (cell, form) {
                    (None, _) => {}
                    (Some(bytes), Form::Plain) | (Some([1, bytes @ ..]), Form::Jsonb) => data.extend_from_slice(bytes),
                    (Some(_), Form::Jsonb) => return None,
                    (Some(bytes), Form::Numeric) => numeric::to_text(bytes, data)?,
                }
                ends.push(data.len().try_into().ok()?);
            }
            Values::List { ends, items } => {
                cell.map_or(Some(()), |array| items.push_items(array))?;
                ends.push(items.nulls.len().try_into().ok()?);
            }
        }
        Some(())
    }

    /// Of an array that is empty, or has one dimension that starts at 1.
    #[inline(never)]
    fn push_items(&mut self, mut array: &[u8]) -> Option<()> {
        let mut word = || take(&mut array).map(i32::from_be_bytes);
        let (dimensions, _has_nulls, _item_type) = (word()?, word()?, word()?);
        match if dimensions == 0 { (1, 0, 1) } else { (dimensions, word()?, word()?) } {
            (1, length, 1) => (0..length).try_for_each(|_| self.push(cell(&mut array)?)),
            _ => None,
        }
    }

    pub fn finish(&mut self, type_: &DataType) -> Result<ArrayRef> {
        let nulls = self.nulls.finish();
        let offsets = |ends: &mut Vec<i32>| {
            let offsets = OffsetBuffer::new(buffer(ends).into());
            ends.push(0);
            offsets
        };
        macro_rules! primitive {
            ($type:ty, $values:expr) => {
                Arc::new(
                    PrimitiveArray::<$type>::try_new(ScalarBuffer::from(buffer($values)), nulls)?
                        .with_data_type(type_.clone()),
                )
            };
        }
        Ok(match (&mut self.values, type_) {
            (Values::Boolean(values), _) => Arc::new(BooleanArray::new(mem::take(values).into(), nulls)),
            (Values::Two(values), _) => primitive!(Int16Type, values),
            (Values::Four(values), DataType::Float32) => primitive!(Float32Type, values),
            (Values::Four(values), _) => primitive!(Int32Type, values),
            (Values::Eight(values), DataType::Float64) => primitive!(Float64Type, values),
            (Values::Eight(values), DataType::Time64(_)) => primitive!(Time64MicrosecondType, values),
            (Values::Eight(values), _) => primitive!(Int64Type, values),
            (Values::Date(values), _) => primitive!(Date32Type, values),
            (Values::Timestamp(values), _) => primitive!(TimestampMicrosecondType, values),
            (Values::Decimal(values, _), _) => primitive!(Decimal128Type, values),
            (Values::Uuid(values), _) => Arc::new(FixedSizeBinaryArray::try_new(16, buffer(values), nulls)?),
            (Values::Bytes { ends, data, .. }, DataType::Binary) => {
                Arc::new(BinaryArray::try_new(offsets(ends), buffer(data), nulls)?)
            }
            (Values::Bytes { ends, data, .. }, _) => {
                Arc::new(StringArray::try_new(offsets(ends), buffer(data), nulls)?)
            }
            (Values::List { ends, items }, DataType::List(item)) => {
                Arc::new(ListArray::try_new(item.clone(), offsets(ends), items.finish(item.data_type())?, nulls)?)
            }
            (Values::List { .. }, _) => bail!(MALFORMED),
        })
    }
}

/// Leaves room for a little more than was taken, so that the next batch seldom has to grow.
fn buffer<T: ArrowNativeType>(values: &mut Vec<T>) -> Buffer {
    let room = values.len().min(2 * limits::BATCH_BYTES);
    Buffer::from_vec(mem::replace(values, Vec::with_capacity(room + room / 8)))
}
