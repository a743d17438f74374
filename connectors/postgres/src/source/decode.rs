//! From the rows of a binary `COPY` to record batches.

use std::{mem, sync::Arc};

use anyhow::{Context, Result, bail, ensure};
use arrow_array::{types::*, *};
use arrow_buffer::{ArrowNativeType, Buffer, NullBufferBuilder, OffsetBuffer, ScalarBuffer};
use arrow_schema::{DataType, SchemaRef};
use datakit_connector::{Error, RowError, limits, special};

use crate::{
    copy_format::{HEADER, MALFORMED, cell, take},
    numeric,
    types::{EPOCH_DAYS, SqlType},
};

pub struct Decoder {
    schema: SchemaRef,
    /// Of the columns that are sent.
    builders: Vec<Builder>,
    rows: usize,
    bytes: usize,
    has_started: bool,
    has_ended: bool,
}

impl Decoder {
    pub fn new(schema: SchemaRef, wire: &[Option<SqlType>]) -> Decoder {
        let sent = schema.fields().iter().zip(wire).filter_map(|(field, wire)| Some((field, wire.as_ref()?)));
        let builders = sent.map(|(field, wire)| Builder::new(field.data_type(), &wire.name)).collect();
        Decoder { schema, builders, rows: 0, bytes: 0, has_started: false, has_ended: false }
    }

    /// Takes rows until it is full, and gives the rest. A message holds whole rows.
    pub fn push<'a>(&mut self, mut message: &'a [u8]) -> Result<&'a [u8]> {
        if !mem::replace(&mut self.has_started, true) {
            message = message.strip_prefix(HEADER).context(MALFORMED)?;
        }
        while !message.is_empty() && !self.is_full() {
            let (before, count) = (message.len(), i16::from_be_bytes(take(&mut message).context(MALFORMED)?));
            if count == -1 {
                self.has_ended = true;
                return Ok(&[]);
            }
            ensure!(count as usize == self.builders.len(), MALFORMED);
            if message.len() > limits::VALUE_BYTES {
                self.check_sizes(message)?;
            }
            for (index, builder) in self.builders.iter_mut().enumerate() {
                if cell(&mut message).and_then(|cell| builder.push(cell)).is_none() {
                    bail!("column {:?}: a value does not fit its column's type", self.column_name(index));
                }
            }
            self.rows += 1;
            self.bytes += before - message.len();
        }
        Ok(message)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= limits::BATCH_BYTES || self.rows >= limits::BATCH_ROWS
    }

    pub fn check_ended(&self) -> Result<()> {
        ensure!(self.has_ended, "the server's rows are cut short");
        Ok(())
    }

    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        let (rows, mut builders) = (mem::take(&mut self.rows), self.builders.iter_mut());
        self.bytes = 0;
        if rows == 0 {
            return Ok(None);
        }
        let columns = self.schema.fields().iter().map(|field| match field.data_type() {
            DataType::Null => Ok(new_null_array(&DataType::Null, rows)),
            type_ => {
                builders.next().context(MALFORMED)?.finish(type_).with_context(|| format!("column {:?}", field.name()))
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(Some(RecordBatch::try_new_with_options(self.schema.clone(), columns.collect::<Result<_>>()?, &options)?))
    }

    fn column_name(&self, index: usize) -> &str {
        let mut sent = self.schema.fields().iter().filter(|field| *field.data_type() != DataType::Null);
        sent.nth(index).map_or("", |field| field.name())
    }

    /// The row is decoded without its large values, so that the error can give its key.
    #[cold]
    fn check_sizes(&mut self, mut row: &[u8]) -> Result<()> {
        let cells: Vec<_> = self.builders.iter().map(|_| cell(&mut row)).collect::<Option<_>>().context(MALFORMED)?;
        let is_large = |cell: &Option<&[u8]>| cell.is_some_and(|bytes| bytes.len() > limits::VALUE_BYTES);
        let Some(index) = cells.iter().position(is_large) else { return Ok(()) };
        for (builder, cell) in self.builders.iter_mut().zip(cells) {
            builder.push(cell.filter(|_| !is_large(&cell)));
        }
        let fields: Vec<_> =
            self.schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        self.schema = Arc::new(arrow_schema::Schema::new(fields));
        let error = RowError::new(self.rows, limits::too_large("the value"));
        self.rows += 1;
        let batch = self.finish()?.context(MALFORMED)?;
        Err(Error::in_column(error, &batch, self.column_name(index)))
    }
}

struct Builder {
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
    List { ends: Vec<i32>, items: Box<Builder> },
}

enum Form {
    Plain,
    Jsonb,
    Numeric,
}

impl Builder {
    fn new(type_: &DataType, wire: &str) -> Builder {
        let bytes = |form| Values::Bytes { form, ends: vec![0], data: Vec::new() };
        let values = match type_ {
            DataType::Boolean => Values::Boolean(Vec::new()),
            DataType::Int16 => Values::Two(Vec::new()),
            DataType::Int32 | DataType::Float32 => Values::Four(Vec::new()),
            DataType::Int64 | DataType::Float64 | DataType::Time64(_) => Values::Eight(Vec::new()),
            DataType::Date32 => Values::Date(Vec::new()),
            DataType::Timestamp(..) => Values::Timestamp(Vec::new()),
            DataType::Decimal128(_, scale) => Values::Decimal(Vec::new(), *scale),
            DataType::FixedSizeBinary(_) => Values::Uuid(Vec::new()),
            DataType::List(item) => Values::List { ends: vec![0], items: Builder::new(item.data_type(), wire).into() },
            _ if wire == "jsonb" => bytes(Form::Jsonb),
            _ if wire == "numeric" => bytes(Form::Numeric),
            _ => bytes(Form::Plain),
        };
        Builder { values, nulls: NullBufferBuilder::new(0) }
    }

    /// Left to itself the compiler calls it, which costs a quarter of its time.
    #[inline(always)]
    fn push(&mut self, cell: Option<&[u8]>) -> Option<()> {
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
                i32::MAX => special::DATE_INFINITY,
                i32::MIN => -special::DATE_INFINITY,
                days => days.checked_add(EPOCH_DAYS)?,
            }),
            Values::Timestamp(values) => values.push(match i64::from_be_bytes(fixed(cell)?) {
                i64::MAX => special::TIMESTAMP_INFINITY,
                i64::MIN => -special::TIMESTAMP_INFINITY,
                since => special::pack_timestamp(
                    i128::from(since) + i128::from(i64::from(EPOCH_DAYS) * special::DAY_MICROSECONDS),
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

    fn finish(&mut self, type_: &DataType) -> Result<ArrayRef> {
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
