//! Whose rows a table's files hold. Our tags say so, and a file that another tool has written is read to find out.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::Result;
use arrow_array::{Array, cast::AsArray};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::table;

use super::{file::Add, log::Log};

#[derive(Default)]
pub struct Authors {
    pub has_own_rows: bool,
    pub has_other_rows: bool,
    /// Of the columns that were asked about, those in which other writers' rows have values.
    pub columns_of_others: BTreeSet<String>,
}

impl Authors {
    pub async fn of(log: &Arc<dyn Log>, writer: &str, files: &[&Add], columns: &[Field]) -> Result<Authors> {
        let mut fields = vec![Field::new(table::SOURCE_NAME, DataType::Utf8, true)];
        fields.extend(columns.iter().map(|field| field.clone().with_nullable(true)));
        let schema = Arc::new(Schema::new(fields));
        let mut authors = Authors::default();
        for add in files {
            match add.tag() {
                Some(tag) if tag.writer == writer => authors.has_own_rows = true,
                Some(_) if columns.is_empty() => authors.has_other_rows = true,
                _ => {
                    let mut batches = log.read(add, schema.clone());
                    while let Some(batch) = batches.recv().await.transpose()? {
                        let names = batch.column(0).as_string::<i32>().iter().enumerate();
                        let theirs = Vec::from_iter(names.filter(|(_, it)| *it != Some(writer)).map(|(row, _)| row));
                        authors.has_own_rows |= theirs.len() < batch.num_rows();
                        authors.has_other_rows |= !theirs.is_empty();
                        for (field, values) in columns.iter().zip(&batch.columns()[1..]) {
                            if theirs.iter().any(|row| values.is_valid(*row)) {
                                authors.columns_of_others.insert(field.name().clone());
                            }
                        }
                    }
                }
            }
        }
        Ok(authors)
    }
}
