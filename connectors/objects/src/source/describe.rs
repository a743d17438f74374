//! A table of files: which of them are data, and where each has the table's columns.

use std::{collections::BTreeSet, sync::Arc};

use anyhow::{Context, Result, bail};
use arrow_schema::{DataType, Field, Schema};
use datakit_connector::{limits, plain, table, text, types};
use object_store::path::Path;

use super::listing::{self, Listed};
use crate::{
    format::{Declared, Format, Input, loose},
    storage::Storage,
    unite,
};

pub struct DataFile {
    pub listed: Listed,
    pub format: Format,
    pub fields: Arc<[Field]>,
    /// For each field, its column of the table.
    pub positions: Arc<[usize]>,
}

#[derive(Default)]
pub struct FileTable {
    pub fields: Vec<Field>,
    pub files: Vec<DataFile>,
    /// The files that are not data.
    pub passed_over: Vec<Path>,
}

/// The format and the columns. None for a file that is not of the format that was asked for, or of none.
pub fn examine(input: Input) -> Result<Option<(Format, Vec<Field>)>> {
    let (name, asked) = (input.file.meta.location.filename().unwrap_or_default(), input.options.format);
    let format = match listing::by_name(name) {
        Some(format) if asked.is_none_or(|asked| asked == format) => Some(format),
        _ => match &input.file.range(0..input.file.meta.size.min(4))?[..] {
            b"PAR1" => Some(Format::Parquet),
            b"Obj\x01" => Some(Format::Avro),
            _ => asked.filter(|it| {
                it.is_text()
                    && listing::ending(name)
                        .is_none_or(|it| ["txt", "dat", "log"].contains(&it.as_str()) || it.parse::<u64>().is_ok())
            }),
        },
    };
    let format = format.filter(|format| asked.is_none_or(|asked| asked == *format));
    format.map(|format| Ok((format, format.describe(input)?))).transpose()
}

#[derive(Default)]
pub struct Uniter {
    table: FileTable,
    /// For each column, the first file that gave it a type.
    origins: Vec<usize>,
}

impl Uniter {
    pub fn pass_over(&mut self, listed: Listed) {
        self.table.passed_over.push(listed.meta.location);
    }

    pub fn add(
        &mut self,
        storage: &Storage,
        declared: &Declared,
        listed: Listed,
        format: Format,
        fields: Vec<Field>,
    ) -> Result<()> {
        // Most files are like the one before, and share its description.
        let (fields, positions) =
            match self.table.files.last().filter(|last| last.format == format && *last.fields == fields) {
                Some(last) => (last.fields.clone(), last.positions.clone()),
                None => {
                    let positions = self
                        .place(storage, declared, format, &fields)
                        .with_context(|| storage.show(&listed.meta.location))?;
                    (fields.into(), positions.into())
                }
            };
        self.table.files.push(DataFile { listed, format, fields, positions });
        Ok(())
    }

    fn place(
        &mut self,
        storage: &Storage,
        declared: &Declared,
        format: Format,
        fields: &[Field],
    ) -> Result<Vec<usize>> {
        let (names, mut positions): (Vec<_>, _) = (fields.iter().map(Field::name).collect(), Vec::new());
        let FileTable { fields: united, files, .. } = &mut self.table;
        let known_before = united.len();
        // Of files that have types of their own, only the case of a name is let vary.
        let fold = |name: &str| if format.is_text() { loose(name) } else { name.to_lowercase() };
        let (folded, mut known): (Vec<_>, Vec<_>) =
            (names.iter().map(|it| fold(it)).collect(), united.iter().map(|it| fold(it.name())).collect());
        for (field, key) in fields.iter().zip(&folded) {
            let name =
                declared.find(field.name(), &names).filter(|_| format.is_text()).map_or(field.name(), |(name, _)| name);
            let is_alone = folded.iter().filter(|other| *other == key).count() == 1;
            let alike = || known.iter().position(|other| other == key).filter(|_| is_alone);
            let position = united.iter().position(|it| it.name() == name).or_else(alike).unwrap_or(united.len());
            if positions.contains(&position) {
                bail!("it has the column {name:?} twice");
            }
            positions.push(position);
            if position == united.len() {
                united.push(field.clone().with_name(name).with_nullable(field.is_nullable() || !files.is_empty()));
                known.push(key.clone());
                self.origins.push(files.len());
                continue;
            }
            let (column, origin) = (&united[position], &files[self.origins[position]]);
            let Some(wider) = unite::widen(column, field, format.is_text() && origin.format.is_text()) else {
                let (here, there) = (field.data_type(), column.data_type());
                bail!(
                    "column {name:?} is {} ({here}) here and {} ({there}) in {}, and no type holds both; move one of the files",
                    types::name(field),
                    types::name(column),
                    storage.show(&origin.listed.meta.location)
                );
            };
            if column.data_type().is_null() {
                self.origins[position] = files.len();
            }
            united[position] = wider;
        }
        if known_before > 0 && !positions.is_empty() && positions.iter().all(|position| *position >= known_before) {
            let other = storage.show(&files[self.origins[0]].listed.meta.location);
            bail!(
                "it has no column in common with {other}, and a folder is one table; give each table a folder of its own"
            );
        }
        for (_, absent) in united.iter_mut().enumerate().filter(|(position, _)| !positions.contains(position)) {
            absent.set_nullable(true);
        }
        limits::check_columns(united.len())?;
        Ok(positions)
    }

    /// Adds the columns that the folders give, where the files do not have them.
    pub fn finish(mut self, declared: &Declared) -> Result<FileTable> {
        let FileTable { fields, files, .. } = &mut self.table;
        // A JSON file with no rows does not say what columns it would have.
        if fields.is_empty() && !files.is_empty() {
            let field = |(name, type_): &(String, String)| {
                text::declared_field(name, type_, false).unwrap_or(types::named_field(name, "string"))
            };
            fields.extend(declared.0.iter().map(field));
        }
        let mut seen = BTreeSet::new();
        let pairs: Vec<_> =
            files.iter().flat_map(|file| &file.listed.partition).filter(|(key, _)| seen.insert(key)).collect();
        for (key, sample) in pairs {
            if !fields.iter().any(|field| field.name() == key) {
                let typed = declared.0.iter().find(|(name, _)| name == key);
                let is_zoned = sample.as_deref().and_then(text::has_zone).unwrap_or(false);
                let typed = typed.and_then(|(_, type_)| text::declared_field(key, type_, is_zoned));
                fields.push(typed.unwrap_or_else(|| Field::new(key, DataType::Utf8, true)));
            }
        }
        // A key holds within one file. Nothing says that it does across several.
        let keeps_key = files.len() == 1;
        for field in fields.iter_mut() {
            *field = plain::field(field);
            field.metadata_mut().retain(|key, _| {
                key != table::FORBIDDEN && key != table::UNIQUE && (keeps_key || key != table::PRIMARY_KEY)
            });
        }
        limits::check_schema(&Schema::new(fields.clone()))?;
        Ok(self.table)
    }
}
