//! From one table's rows in the log to batches of change records.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use arrow_array::{Array, ArrayRef, BinaryArray, RecordBatch, StringArray, cast::AsArray, new_null_array};
use arrow_schema::{DataType, SchemaRef};
use datakit_connector::{
    changes::{Operation, OwnColumns, Place},
    table,
};

use super::{
    cells::{self, Storage},
    events::{Action, Rows, TableMap},
    layout::{CellReader, Layout},
};
use crate::{
    batch::Batch,
    connection::{Connection, Server},
    sql,
    types::Kind,
    values::{Builder, Value},
};

pub const INCOMPLETE: &str = "a session has logged only a part of its rows; leave binlog_row_image at FULL";
const OTHER_COLUMNS: &str = "the log has other columns for it than this user is shown";
/// Of the text in one query, and so well below any server's limit.
const CONVERTED_BYTES: usize = 256 << 10;
const CONVERTED_VALUES: usize = 1000;

pub struct Records {
    pub schema: SchemaRef,
    layout: Layout,
    /// For each of the table's own columns in the schema. None for one that is not read, or came later.
    readers: Vec<Option<CellReader>>,
    /// The places of the key's columns.
    key: Vec<usize>,
    /// What each row says of the columns that came later.
    unchanged: Option<String>,
    /// The last that was found to fit the layout.
    map: Option<Arc<TableMap>>,
    batch: Batch,
    own: OwnColumns,
    scratch: Vec<u8>,
}

impl Records {
    /// `schema` is that of change records, whose columns the layout has by name.
    pub fn new(server: &Server, schema: SchemaRef, layout: Layout) -> Result<Records> {
        let fields = &schema.fields()[..schema.fields().len() - OwnColumns::COUNT];
        let place = |name: &String| layout.columns.iter().position(|column| column.name == *name);
        let is_read = |field: &&Arc<arrow_schema::Field>| *field.data_type() != DataType::Null;
        let readers =
            Vec::from_iter(fields.iter().map(|field| Some(layout.reader(place(Some(field).filter(is_read)?.name())?))));
        let builder = |reader: &Option<CellReader>| match reader.as_ref()? {
            reader if reader.foreign_charset().is_some() => Some(Builder::new(Kind::Binary, false)),
            reader => layout.columns[reader.place].builder(server),
        };
        let later =
            Vec::from_iter(fields.iter().filter(is_read).map(|it| it.name()).filter(|name| place(name).is_none()));
        Ok(Records {
            key: fields.iter().filter(|field| table::is_key(field)).filter_map(|field| place(field.name())).collect(),
            unchanged: (!later.is_empty()).then(|| serde_json::to_string(&later)).transpose()?,
            batch: Batch::new(readers.iter().map(builder)),
            own: OwnColumns::default(),
            scratch: Vec::new(),
            map: None,
            readers,
            layout,
            schema,
        })
    }

    pub fn bytes(&self) -> usize {
        self.batch.bytes
    }

    pub fn is_due(&self) -> bool {
        self.batch.is_due()
    }

    /// Why these rows cannot become records, if they cannot. MariaDB has hidden columns at the end, for long unique keys.
    pub fn obstacle(&mut self, rows: &Rows, is_mariadb: bool) -> Option<&'static str> {
        if self.map.as_ref().is_none_or(|known| !Arc::ptr_eq(known, &rows.table)) {
            let fits = |logged: &Vec<Storage>| {
                let (shown, hidden) = logged.split_at_checked(self.layout.columns.len())?;
                let are_alike =
                    shown.iter().zip(&self.layout.columns).all(|(storage, column)| storage.holds(&column.type_));
                (are_alike && hidden.iter().all(|it| is_mariadb && *it == Storage::Integer(8))).then_some(())
            };
            if rows.table.columns.as_ref().and_then(fits).is_none() {
                return Some(OTHER_COLUMNS);
            }
            self.map = Some(rows.table.clone());
        }
        rows.images().is_none().then_some(INCOMPLETE)
    }

    /// After an error it is of no more use.
    pub fn push_rows(&mut self, rows: &Rows, place: &mut Place) -> Result<()> {
        let (mut input, storages) = rows.images().context(INCOMPLETE)?;
        let (mut old, mut new) = (Vec::new(), Vec::new());
        while !input.0.is_empty() {
            cells::split_image(&mut input, storages, &mut old)?;
            match rows.action {
                Action::Insert => self.push(Operation::Insert, storages, &old, place)?,
                Action::Delete => self.push(Operation::Delete, storages, &old, place)?,
                Action::Update => {
                    cells::split_image(&mut input, storages, &mut new)?;
                    // By their bytes, as a destination tells keys apart that differ only in case.
                    if self.key.iter().all(|column| old[*column] == new[*column]) {
                        self.push(Operation::Update, storages, &new, place)?;
                    } else {
                        self.push(Operation::Delete, storages, &old, place)?;
                        self.push(Operation::Insert, storages, &new, place)?;
                    }
                }
            }
        }
        Ok(())
    }

    pub fn push_truncate(&mut self, place: &mut Place) -> Result<()> {
        self.push(Operation::Truncate, &[], &[], place)
    }

    /// A delete has only its key, so that a row with a value which cannot be read can be deleted.
    fn push(
        &mut self,
        operation: Operation,
        storages: &[Storage],
        cells: &[Option<&[u8]>],
        place: &mut Place,
    ) -> Result<()> {
        for (index, reader) in self.readers.iter().enumerate() {
            let Some(reader) = reader else { continue };
            let is_sent = operation.has_row() || self.key.contains(&reader.place);
            let value = match cells.get(reader.place).copied().flatten().filter(|_| is_sent) {
                Some(cell) => reader.value(storages[reader.place], cell, &mut self.scratch),
                None => Ok(Value::Null),
            };
            self.batch.push(index, value.with_context(|| format!("column {:?}", self.schema.field(index).name()))?);
        }
        self.batch.end_row();
        self.own.push(operation, place, self.unchanged.as_deref().filter(|_| operation.has_row()));
        Ok(())
    }

    pub async fn finish(&mut self, connection: &mut Connection) -> Result<Option<RecordBatch>> {
        let rows = self.batch.rows;
        if rows == 0 {
            return Ok(None);
        }
        let (mut columns, own) = (self.batch.finish(), self.own.finish());
        for ((array, reader), field) in columns.arrays.iter_mut().zip(&self.readers).zip(self.schema.fields()) {
            match reader.as_ref().map(CellReader::foreign_charset) {
                None => *array = new_null_array(field.data_type(), rows),
                Some(Some(charset)) => *array = convert(connection, charset, &array.as_binary().clone()).await?,
                Some(None) => {}
            }
        }
        columns.arrays.extend(own);
        columns.into_batch(&self.schema).map(Some)
    }
}

/// The server reads each value, as it does for a copy.
async fn convert(connection: &mut Connection, charset: &str, values: &BinaryArray) -> Result<ArrayRef> {
    let (mut texts, mut unread) = (Vec::with_capacity(values.len()), values.iter().flatten().peekable());
    while unread.peek().is_some() {
        let (mut selected, mut bytes) = (Vec::new(), 0);
        while let Some(value) = unread.next_if(|_| bytes < CONVERTED_BYTES && selected.len() < CONVERTED_VALUES) {
            bytes += value.len();
            selected.push(format!("CONVERT({} USING utf8mb4) AS v{}", sql::encoded(charset, value), selected.len()));
        }
        let converted = connection.record(&format!("SELECT {}", selected.join(", "))).await?;
        texts.extend((0..selected.len()).filter_map(|index| converted.get(&format!("v{index}")).map(String::from)));
    }
    ensure!(texts.len() == values.len() - values.null_count(), "a value is not text in {charset}");
    let mut texts = texts.into_iter();
    Ok(Arc::new(StringArray::from_iter(values.iter().map(|value| value.and_then(|_| texts.next())))))
}
