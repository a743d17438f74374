//! The two columns that say which sync wrote a row, and when.

use std::{iter, sync::Arc};

use arrow_array::{Array, ArrayRef, StringArray, TimestampMicrosecondArray};
use arrow_schema::{DataType, Field};
use datakit_connector::{table, types};
use jiff::Timestamp;

pub const COLUMNS: [&str; 2] = [table::SYNC_TIME, table::SOURCE_NAME];

pub fn field(index: usize) -> Field {
    Field::new(COLUMNS[index], [types::instant(), DataType::Utf8][index].clone(), true)
}

pub struct SyncColumns {
    source_name: String,
    pub time: Timestamp,
    /// As long as the longest batch so far, and sliced for each.
    columns: [ArrayRef; 2],
}

impl SyncColumns {
    pub fn new(source_name: &str, time: Timestamp) -> SyncColumns {
        SyncColumns { source_name: source_name.into(), time, columns: repeat(source_name, time, 0) }
    }

    pub fn column(&mut self, index: usize, rows: usize) -> ArrayRef {
        if self.columns[index].len() < rows {
            self.columns = repeat(&self.source_name, self.time, rows);
        }
        self.columns[index].slice(0, rows)
    }
}

fn repeat(source_name: &str, time: Timestamp, rows: usize) -> [ArrayRef; 2] {
    [
        Arc::new(TimestampMicrosecondArray::from_value(time.as_microsecond(), rows).with_timezone("UTC")),
        Arc::new(StringArray::from_iter_values(iter::repeat_n(source_name, rows))),
    ]
}
