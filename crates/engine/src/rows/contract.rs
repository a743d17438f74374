//! The columns that a destination gets of a source table.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use anyhow::{Result, bail};
use arrow_array::{RecordBatch, RecordBatchOptions};
use arrow_schema::{Field, Schema, SchemaRef};
use datakit_api::Column;
use datakit_connector::{
    Condition, Error,
    changes::{self, Changes},
    convert::Conversion,
    fit::{self, Fit},
    table,
    text::provenance,
    types,
};
use datakit_spec::names;

use super::sync_columns::{self, SyncColumns};

/// What an output asks of one table.
#[derive(Clone, Copy)]
pub struct Contract<'a> {
    /// The input's DataSet, as `from` names it.
    pub input: &'a str,
    pub columns: &'a [Column],
    pub keeps_undeclared: bool,
    pub keeps_keys: bool,
    /// The source is a plugin, whose text may stand for a number, a time or an interval.
    pub reads_text: bool,
}

/// A contract applied to a schema.
pub struct ColumnMapping {
    pub schema: SchemaRef,
    source: SchemaRef,
    origins: Vec<Origin>,
    pub notes: Vec<String>,
}

#[derive(Clone)]
enum Origin {
    SyncColumn(usize),
    Source(usize, Conversion),
}

impl Contract<'_> {
    /// `name` is the table's name at the destination.
    pub fn mapping(&self, source: &SchemaRef, name: &str) -> Result<ColumnMapping> {
        let mut notes = Vec::new();
        let declared = self.declared(source, &mut notes)?;
        let declared_names = BTreeSet::from_iter(declared.iter().map(|(field, _)| field.name().clone()));
        let used = BTreeSet::from_iter(declared.iter().filter_map(|(_, origin)| origin.index()));
        let absent =
            (0..sync_columns::COLUMNS.len()).filter(|index| source.index_of(sync_columns::COLUMNS[*index]).is_err());
        let mut columns: Vec<_> = absent.map(|index| (sync_columns::field(index), Origin::SyncColumn(index))).collect();
        let (mut undeclared, mut left_out, mut loses_key) = (Vec::new(), Vec::new(), false);
        let is_of_change = |field: &Field| changes::are_changes(source) && changes::is_own_column(field.name());
        for (index, field) in source.fields().iter().enumerate() {
            let stamp = sync_columns::COLUMNS.iter().position(|column| column == field.name());
            let kept = match stamp {
                // The stamp of an earlier sync would hide these rows from this one's stale delete.
                Some(stamp) => (sync_columns::field(stamp), Origin::SyncColumn(stamp)),
                None => (field.as_ref().clone(), Origin::Source(index, Conversion::Keep)),
            };
            if stamp.is_none() && (used.contains(&index) || declared_names.contains(field.name())) {
                loses_key |= table::is_key(field) && !used.contains(&index);
            } else if self.columns.is_empty() || table::is_internal(field.name()) || is_of_change(field) {
                columns.push(kept);
            } else if self.keeps_undeclared {
                undeclared.push(kept);
            } else {
                left_out.push(field.name().as_str());
                loses_key |= table::is_key(field);
            }
        }
        if !left_out.is_empty() {
            notes.push(format!("left out {}", left_out.join(", ")));
        }
        if loses_key && self.keeps_keys {
            notes.push("has no primary key, as a key column is left out".into());
        }
        let (mut fields, origins): (Vec<_>, Vec<_>) = columns.into_iter().chain(declared).chain(undeclared).unzip();
        for field in &mut fields {
            // What remains of a key is not unique, and would fold different rows into one.
            if loses_key || !self.keeps_keys {
                field.metadata_mut().remove(table::PRIMARY_KEY);
            }
            if !self.keeps_keys {
                field.metadata_mut().remove(table::UNIQUE);
            }
        }
        let mut metadata = source.metadata.clone();
        if metadata.insert(table::NAME, name).is_some_and(|before| before != name) {
            metadata.remove(table::CONSTRAINT_NAME);
        }
        let mut schema = Schema::new_with_metadata(fields, metadata);
        // The rows of all files have one schema at the destination, which knows a column by its own name.
        provenance::clear(&mut schema);
        for (field, origin) in schema.fields().clone().iter().zip(&origins) {
            if let Some(file) = origin.index().and_then(|it| provenance::file_lacking(source, source.field(it).name()))
            {
                provenance::mark_lacking(&mut schema, field.name(), file);
            }
        }
        Ok(ColumnMapping { schema: Arc::new(schema), source: source.clone(), origins, notes })
    }

    fn declared(&self, source: &Schema, notes: &mut Vec<String>) -> Result<Vec<(Field, Origin)>> {
        let (mut columns, mut breaches) = (Vec::new(), Vec::new());
        let declared = Vec::from_iter(self.columns.iter().filter(|it| !sync_columns::COLUMNS.contains(&&*it.name)));
        let wanted = Vec::from_iter(declared.iter().map(|column| column.name_in(self.input)));
        let found = names::find_each(&wanted, &Vec::from_iter(source.fields().iter().map(|it| it.name().as_str())))?;
        for ((column, wanted), index) in declared.into_iter().zip(wanted).zip(found) {
            let Some(index) = index else {
                let file = provenance::file_lacking(source, wanted).map(|file| format!(" from file {file}"));
                breaches.push(format!("column {wanted:?} is missing{}", file.unwrap_or_default()));
                continue;
            };
            let field = source.field(index);
            let type_ = &column.type_;
            let conversion = match fit::fit(field, type_) {
                Fit::Lossless(conversion) => conversion,
                Fit::UnknownName => {
                    notes.push(format!("{} is not checked, as the type {type_:?} is unknown", column.name));
                    Conversion::Keep
                }
                Fit::Lossy if let Some(read) = fit::read_from_text(field, type_).filter(|_| self.reads_text) => read,
                Fit::Lossy => {
                    let (found, arrow) = (types::name(field), field.data_type());
                    breaches
                        .push(format!("column {wanted:?} is {found} ({arrow}), and cannot be {type_} without loss"));
                    continue;
                }
            };
            columns.push((conversion.field(field).with_name(&column.name), Origin::Source(index, conversion)));
        }
        if !breaches.is_empty() {
            bail!("{}", breaches.join("; "));
        }
        Ok(columns)
    }
}

impl Origin {
    fn index(&self) -> Option<usize> {
        if let Origin::Source(index, _) = self { Some(*index) } else { None }
    }
}

impl ColumnMapping {
    pub fn apply(&self, batch: &RecordBatch, stamp: &mut SyncColumns) -> Result<RecordBatch> {
        let columns = self.origins.iter().map(|origin| match origin {
            Origin::SyncColumn(index) => Ok(stamp.column(*index, batch.num_rows())),
            Origin::Source(index, _)
                if changes::are_changes(&self.source) && self.source.field(*index).name() == changes::UNCHANGED =>
            {
                Changes::new(batch.clone())?.renamed(|name| self.names_of(name))
            }
            Origin::Source(index, conversion) => {
                let field = self.source.field(*index);
                conversion.apply(field, batch.column(*index)).map_err(|it| Error::in_column(it, batch, field.name()))
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        let columns = columns.collect::<Result<Vec<_>>>().map_err(|error| match self.file() {
            Some(file) => error.context(format!("file {file}")),
            None => error,
        })?;
        Ok(RecordBatch::try_new_with_options(self.schema.clone(), columns, &options)?)
    }

    /// The one file that the rows are from, if they are.
    pub fn file(&self) -> Option<&str> {
        self.source.metadata.get(provenance::FILE).map(String::as_str)
    }

    /// What a column of the source is called at the destination, which may have it twice or not at all.
    fn names_of(&self, column: &str) -> Vec<String> {
        let (wanted, columns) = (self.source.index_of(column).ok(), self.origins.iter().zip(self.schema.fields()));
        columns
            .filter(|(origin, _)| wanted.is_some() && origin.index() == wanted)
            .map(|(_, it)| it.name().clone())
            .collect()
    }

    /// The columns that `layout` has too change places, to be in its order.
    pub fn order_like(&mut self, layout: &Schema) {
        let ranks: BTreeMap<_, _> = layout.fields().iter().map(|field| field.name()).zip(0..).collect();
        let rank = |index: &usize| ranks.get(self.schema.field(*index).name());
        let places = Vec::from_iter((0..self.origins.len()).filter(|index| rank(index).is_some()));
        let mut sorted = places.clone();
        sorted.sort_by_key(rank);
        let (mut fields, origins) = (self.schema.fields().to_vec(), self.origins.clone());
        for (to, from) in places.into_iter().zip(sorted) {
            (fields[to], self.origins[to]) = (self.schema.fields()[from].clone(), origins[from].clone());
        }
        self.schema = Arc::new(Schema::new_with_metadata(fields, self.schema.metadata.clone()));
    }

    /// Each column that is written, and the source's column that it is made from. The sync columns are left out.
    pub fn origins(&self) -> impl Iterator<Item = (&Field, &Field)> {
        let columns = self.schema.fields().iter().zip(&self.origins);
        columns.filter_map(|(written, origin)| Some((written.as_ref(), self.source.field(origin.index()?))))
    }

    /// The source's columns whose values are used.
    pub fn source_fields(&self) -> impl Iterator<Item = &Field> {
        self.origins().map(|(_, source)| source)
    }

    /// Restates a condition on a source column as one on the destination's.
    pub fn translate(&self, condition: &mut Condition) -> Result<()> {
        let wanted = self.source.index_of(&condition.column).ok();
        let found = self.origins.iter().zip(self.schema.fields()).find_map(|(origin, field)| match origin {
            Origin::Source(index, conversion) if Some(*index) == wanted => Some((conversion, field.name())),
            _ => None,
        });
        let Some((conversion, name)) = found else {
            bail!("the source deletes rows by the column {:?}, which the output does not have", condition.column)
        };
        if *conversion != Conversion::Keep || *name != condition.column {
            let (given, values) = (condition.value.schema_ref().field(0), condition.value.column(0));
            let field = conversion.field(given).with_name(name);
            let schema = Arc::new(Schema::new_with_metadata(vec![field], self.schema.metadata.clone()));
            let value = RecordBatch::try_new(schema, vec![conversion.apply(given, values)?])?;
            *condition = Condition { column: name.clone(), value, encoded: None };
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use arrow_schema::DataType::{Int64, Utf8};

    use super::*;

    fn mapping(columns: &[(&str, &str, Option<&str>)], keeps_undeclared: bool) -> Result<ColumnMapping> {
        let key = |name| Field::new(name, Int64, false).with_metadata([(table::PRIMARY_KEY, "true")]);
        let text = |name| Field::new(name, Utf8, true);
        let fields = vec![key("tenant"), key("id"), text("email"), text("_cq_id"), text("_cq_source_name")];
        let source = Arc::new(Schema::new_with_metadata(fields, [(table::NAME, "users")]));
        let columns: Vec<_> = (columns.iter())
            .map(|&(name, type_, from)| Column {
                name: name.into(),
                type_: type_.into(),
                from: from.map(String::from),
                ..Column::default()
            })
            .collect();
        Contract { input: "users", columns: &columns, keeps_undeclared, keeps_keys: true, reads_text: false }
            .mapping(&source, "people")
    }

    fn names(mapping: &ColumnMapping, only_keys: bool) -> String {
        let fields = mapping.schema.fields().iter().filter(|field| !only_keys || table::is_key(field));
        fields.map(|field| field.name().as_str()).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn keeps_declared_columns_under_their_new_names() {
        let mapping =
            mapping(&[("user", "integer", Some("users.id")), ("tenant", "string", Some("crm.org"))], false).unwrap();
        assert_eq!(names(&mapping, false), "_cq_sync_time _cq_id _cq_source_name user tenant");
        assert_eq!(names(&mapping, true), "user tenant");
        assert_eq!(mapping.notes, ["left out email"]);
        assert_eq!(table::name(&mapping.schema).unwrap(), "people");
    }

    #[test]
    fn a_column_is_found_however_its_name_is_spelled() {
        let mapping = mapping(&[("E-Mail", "string", None)], false).unwrap();
        let origins =
            Vec::from_iter(mapping.origins().map(|(written, from)| format!("{}<{}", written.name(), from.name())));
        assert_eq!(origins, ["_cq_id<_cq_id", "E-Mail<email"]);
    }

    #[test]
    fn half_a_key_is_no_key() {
        assert_eq!(names(&mapping(&[("id", "integer", None)], false).unwrap(), true), "");
        assert_eq!(names(&mapping(&[("id", "string", Some("users.email"))], true).unwrap(), true), "");
    }

    #[test]
    fn undeclared_columns_follow_on_request() {
        let mapping = mapping(&[("mail", "string", Some("users.email"))], true).unwrap();
        assert_eq!(names(&mapping, false), "_cq_sync_time _cq_id _cq_source_name mail tenant id");
    }

    #[test]
    fn names_every_breach() {
        let error = mapping(&[("age", "integer", None), ("email", "integer", None)], false).err().unwrap();
        assert_eq!(
            error.to_string(),
            r#"column "age" is missing; column "email" is string (Utf8), and cannot be integer without loss"#
        );
    }
}
