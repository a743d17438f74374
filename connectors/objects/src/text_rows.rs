//! One small CSV or JSON file as rows of text, for a caller that leaves the types to a database.

use std::sync::Arc;

use anyhow::{Result, ensure};
use arrow_array::{Array, ArrayRef, cast::AsArray};
use arrow_schema::{DataType, Field};
use datakit_connector::seed::{TextRow, TextRows};
use datakit_spec::Format;
use object_store::{ObjectStoreExt, path::Path};
use tokio::runtime::Handle;

use crate::{
    format::{Declared, Input, Options, Sink, Wanted},
    storage::{File, Storage},
};

/// `names` are the columns that are expected, by which a header is told from a title.
pub async fn read_text_rows(content: Vec<u8>, format: Format, names: Vec<String>) -> Result<TextRows> {
    let (storage, path, has_array) = (Arc::new(Storage::in_memory()), Path::from("file"), content.contains(&b'['));
    storage.store.put(&path, content.into()).await?;
    let meta = storage.store.head(&path).await?;
    let file = File::new(storage, meta, Handle::current());
    let columns = names.into_iter().map(|name| (name, "string".into())).collect();
    let declared = Declared { columns, ..Declared::default() };
    let read = move || {
        let input = Input { file: &file, options: &Options::new(&Default::default())?, declared: &declared };
        let columns = Vec::from_iter(input.describe(format)?.iter().map(|field| field.name().clone()));
        // A failed export leaves such a file.
        ensure!(
            !columns.is_empty() || (format == Format::Json && has_array),
            "the file is empty; for no rows, write only the header, or [] in JSON"
        );
        let fields = Vec::from_iter(columns.iter().map(|name| Field::new(name, DataType::Utf8, true)));
        let mut rows = TextRows { columns, rows: Vec::new() };
        input.read(format, &Vec::from_iter(fields.iter().map(|it| Wanted { found: it, united: it })), &mut rows)?;
        Ok(rows)
    };
    tokio::task::spawn_blocking(read).await?
}

impl Sink for TextRows {
    fn lines(&mut self, lines: &[u64]) {
        self.rows.extend(lines.iter().map(|line| TextRow { line: *line, values: Vec::new() }));
    }

    fn rows(&mut self, count: usize, columns: Vec<ArrayRef>) -> Result<()> {
        let start = self.rows.len() - count;
        for (index, row) in self.rows[start..].iter_mut().enumerate() {
            let cell =
                |column: &ArrayRef| column.is_valid(index).then(|| column.as_string::<i32>().value(index).into());
            row.values = columns.iter().map(cell).collect();
        }
        Ok(())
    }

    fn note(&mut self, _note: String) {}
}
