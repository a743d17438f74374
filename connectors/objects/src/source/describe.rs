//! A table of files: which of them are data, and where each has the table's columns.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use arrow_schema::{DataType, Field, Schema};
use base64::{Engine, prelude::BASE64_STANDARD};
use datakit_connector::{limits, plain, table, text, types};
use datakit_spec::{Format, names};
use object_store::path::Path;

use super::{
    cursor::SavedColumns,
    listing::{self, Listed},
};
use crate::{
    format::{Declared, Input},
    storage::Storage,
    unite,
};

/// A schema may declare this column, which says where each row is from.
pub const FILE_COLUMN: &str = "_file";

pub struct DataFile {
    pub listed: Listed,
    /// None for a file that an earlier run has read, and this one has not opened.
    pub description: Option<Arc<Description>>,
}

pub struct Description {
    pub format: Format,
    pub fields: Vec<Field>,
    /// For each field, its column of the table.
    pub positions: Vec<usize>,
}

#[derive(Default)]
pub struct FileTable {
    pub fields: Vec<Field>,
    pub files: Vec<DataFile>,
    /// The files that are not data.
    pub passed_over: Vec<Path>,
    /// For the key of each `key=value` folder, its column.
    pub folder_columns: BTreeMap<String, usize>,
    pub file_column: Option<usize>,
    /// The columns that no type holds, and why. They are an error only where they are wanted.
    pub conflicts: BTreeMap<usize, String>,
    /// The columns that the files themselves have.
    united: Vec<Field>,
    /// For each of those, the first file that gave it a type.
    origins: Vec<Origin>,
}

#[derive(Clone)]
struct Origin {
    file: Arc<str>,
    is_text: bool,
}

/// The format and the columns. None for a file that is not of the format that was asked for, or of none.
pub fn examine(input: Input) -> Result<Option<(Format, Vec<Field>)>> {
    let (name, asked) = (input.file.meta.location.filename().unwrap_or_default(), input.options.format);
    let format = match listing::by_name(name) {
        Some(format) if asked.is_none_or(|asked| asked == format) => Some(format),
        _ => match &input.file.range(0..input.file.meta.size.min(4))?[..] {
            b"PAR1" => Some(Format::Parquet),
            b"Obj\x01" => Some(Format::Avro),
            _ => asked.filter(|it| it.is_text() && listing::may_be_text(name)),
        },
    };
    let format = format.filter(|format| asked.is_none_or(|asked| asked == *format));
    format.map(|format| Ok((format, input.describe(format)?))).transpose()
}

/// For each of a file's fields: its name in the table, and its position among `columns`, if it is there.
fn find_columns<'a>(
    columns: &[Field],
    declared: &'a Declared,
    format: Format,
    fields: &'a [Field],
) -> Result<Vec<(&'a str, Option<usize>)>> {
    let mut own = Vec::from_iter(fields.iter().map(|field| field.name().as_str()));
    if format.is_text() {
        let declared = declared.of_each(&own)?;
        for (name, declared) in own.iter_mut().zip(declared) {
            if let Some((spelling, _)) = declared {
                *name = spelling.as_str();
            }
        }
    }
    let known = Vec::from_iter(columns.iter().map(|field| field.name().as_str()));
    // Names that could be taken for each other stay apart, as they are spelled.
    let exactly = || own.iter().map(|name| known.iter().position(|other| other == name)).collect();
    let positions = names::find_each(&own, &known).unwrap_or_else(|_| exactly());
    Ok(own.iter().copied().zip(positions).collect())
}

impl FileTable {
    /// Starts from the columns of the files that earlier runs have read.
    pub fn recalled(saved: &SavedColumns) -> Option<FileTable> {
        let schema =
            arrow_ipc::convert::try_schema_from_ipc_buffer(&BASE64_STANDARD.decode(&saved.schema).ok()?).ok()?;
        let file: Arc<str> = "a file that an earlier run read".into();
        let table = FileTable {
            united: schema.fields().iter().map(|field| Field::clone(field)).collect(),
            origins: saved.are_of_text.iter().map(|is_text| Origin { file: file.clone(), is_text: *is_text }).collect(),
            ..FileTable::default()
        };
        (table.united.len() == table.origins.len()).then_some(table)
    }

    /// What [`recalled`](Self::recalled) takes.
    pub fn saved_columns(&self, basis: &str) -> Option<SavedColumns> {
        self.conflicts.is_empty().then(|| SavedColumns {
            basis: basis.into(),
            schema: parquet::arrow::encode_arrow_schema(&Schema::new(self.united.clone())),
            are_of_text: self.origins.iter().map(|origin| origin.is_text).collect(),
        })
    }

    pub fn has_text(&self) -> bool {
        self.origins.iter().any(|origin| origin.is_text)
    }

    /// `found` is what [`examine`] gave.
    pub fn add(
        &mut self,
        storage: &Storage,
        declared: &Declared,
        listed: Listed,
        found: Option<(Format, Vec<Field>)>,
    ) -> Result<()> {
        let Some((format, fields)) = found else {
            self.passed_over.push(listed.meta.location);
            return Ok(());
        };
        // Most files are like the one before, and share its description.
        let last = self.files.last().and_then(|last| last.description.clone());
        let description = match last.filter(|last| last.format == format && last.fields == fields) {
            Some(last) => last,
            None => {
                let file = storage.show(&listed.meta.location);
                let positions = self.unite(&file, declared, format, &fields).context(file)?;
                Arc::new(Description { format, fields, positions })
            }
        };
        self.files.push(DataFile { listed, description: Some(description) });
        Ok(())
    }

    /// For a file that has no description, and is to be read after all.
    pub fn describe_late(&self, input: Input) -> Result<Description> {
        const CHANGED: &str = "it is not as it was when it was read; run: kubectl dk run --reload";
        let (format, fields) = examine(input)?.context(CHANGED)?;
        let found = find_columns(&self.united, input.declared, format, &fields)?;
        let positions = found.iter().map(|(_, position)| *position).collect::<Option<_>>().context(CHANGED)?;
        Ok(Description { format, fields, positions })
    }

    fn unite(&mut self, file: &str, declared: &Declared, format: Format, fields: &[Field]) -> Result<Vec<usize>> {
        let here = Origin { file: file.into(), is_text: format.is_text() };
        let found = find_columns(&self.united, declared, format, fields)?;
        if let Some(other) = self.origins.first().filter(|_| !found.is_empty() && found.iter().all(|it| it.1.is_none()))
        {
            bail!(
                "it has no column in common with {}, and a folder is one table; give each table a folder of its own",
                other.file
            );
        }
        let is_first = self.files.is_empty() && self.united.is_empty();
        let mut is_absent = vec![true; self.united.len()];
        let mut seen = BTreeSet::new();
        let mut positions = Vec::new();
        for (field, (name, position)) in fields.iter().zip(found) {
            ensure!(seen.insert(name), "it has the column {name:?} twice");
            positions.push(position.unwrap_or(self.united.len()));
            let Some(position) = position else {
                self.united.push(field.clone().with_name(name).with_nullable(field.is_nullable() || !is_first));
                self.origins.push(here.clone());
                continue;
            };
            is_absent[position] = false;
            let column = &self.united[position];
            let Some(wider) = unite::widen(column, field, here.is_text && self.origins[position].is_text) else {
                let conflict = format!(
                    "{file}: column {name:?} is {} ({}) here and {} ({}) in {}, and no type holds both; move one of the files",
                    types::name(field),
                    field.data_type(),
                    types::name(column),
                    column.data_type(),
                    self.origins[position].file
                );
                self.conflicts.entry(position).or_insert(conflict);
                continue;
            };
            if column.data_type().is_null() {
                self.origins[position] = here.clone();
            }
            self.united[position] = wider;
        }
        for (column, _) in self.united.iter_mut().zip(is_absent).filter(|(_, is_absent)| *is_absent) {
            column.set_nullable(true);
        }
        limits::check_columns(self.united.len())?;
        Ok(positions)
    }

    /// Settles `fields`: the files' own columns, then those that the folders give, then [`FILE_COLUMN`].
    pub fn finish(mut self, declared: &Declared, names_files: bool) -> Result<FileTable> {
        let mut fields = self.united.clone();
        // A JSON file with no rows does not say what columns it would have.
        if fields.is_empty() && !self.files.is_empty() {
            let field = |(name, type_): &(String, String)| {
                text::declared_field(name, type_, false).unwrap_or(types::named_field(name, "string"))
            };
            fields.extend(declared.columns.iter().map(field));
        }
        for (key, sample) in self.files.iter().flat_map(|file| &file.listed.partition) {
            if self.folder_columns.contains_key(key) {
                continue;
            }
            let column = declared.of_each(&[key])?[0];
            let name = column.map_or(key, |(name, _)| name);
            let position = fields.iter().position(|field| field.name() == key || field.name() == name);
            self.folder_columns.insert(key.clone(), position.unwrap_or(fields.len()));
            if position.is_none() {
                let is_zoned = sample.as_deref().and_then(text::has_zone).unwrap_or(false);
                let typed = column.and_then(|(_, type_)| text::declared_field(name, type_, is_zoned));
                fields.push(typed.unwrap_or_else(|| Field::new(name, DataType::Utf8, true)));
            }
        }
        if names_files && !fields.is_empty() && !fields.iter().any(|field| field.name() == FILE_COLUMN) {
            self.file_column = Some(fields.len());
            fields.push(Field::new(FILE_COLUMN, DataType::Utf8, true));
        }
        // A key holds within one file. Nothing says that it does across several.
        let keeps_key = self.files.len() == 1;
        for field in &mut fields {
            *field = plain::field(field);
            field.metadata_mut().retain(|key, _| {
                key != table::FORBIDDEN && key != table::UNIQUE && (keeps_key || key != table::PRIMARY_KEY)
            });
        }
        limits::check_schema(&Schema::new(fields.clone()))?;
        self.fields = fields;
        Ok(self)
    }
}
